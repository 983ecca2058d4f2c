"""The `BeliefRollout`s: `particles` and `grid`. `choice` picks one, and both score a route by `backup`."""
