"""Chooses the controls. `controller` runs one `Policy` (`task.py`) on a batch of episodes, and `factory` builds it:

- `tour/` is the default planner. Start at its `__init__.py`.
- `stepwise/` has the paper's planner and the baselines, which plan afresh at every step.
- `own` runs a user's planner.

`beam/` is the beam search that the default planner and the paper's share.
"""
