"""The `LeafValue`: `calibration` measures an abstract MDP, `induction` solves it, and `table` looks the result up."""
