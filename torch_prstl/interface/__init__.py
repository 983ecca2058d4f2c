"""What Python programs call: the pilot, simulations, and stored runs."""
