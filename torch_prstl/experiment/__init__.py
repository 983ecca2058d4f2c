"""Simulations, sweeps and their stored results."""
