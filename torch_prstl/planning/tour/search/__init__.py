"""The beam search for a route: `search` runs it, and `step` is one depth, with `legs` and `pruning` as its helpers."""
