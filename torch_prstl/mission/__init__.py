"""Mission files: the schema, loading and checking, maps."""
