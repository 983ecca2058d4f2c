"""The `BeliefRollout`s: `particles`, `grid` and `latent`. `choice` picks one, and all score a route by `backup`."""
