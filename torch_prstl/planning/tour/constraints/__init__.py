"""What a route must do whatever is seen. `hard` follows it exactly, and `risk` turns P operators into budgets."""
