"""Task allocation (`allocation`, `goals`) and prioritised planning (`planner`, `rounds`) for several drones."""
