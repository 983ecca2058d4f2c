"""What can be known of a flight from its poses and observations: the beliefs, the trace and the verdict."""
