"""The pilot, beam search and its scores."""
