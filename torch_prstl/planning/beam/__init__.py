"""Beam search for a batch of episodes: the loop over depths, and what each depth is told of time and motion."""
