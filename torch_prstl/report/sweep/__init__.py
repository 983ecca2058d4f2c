"""The tables and charts of a sweep, and the statistics behind them."""
