"""Probabilistic Signal Temporal Logic on PyTorch."""
