"""Planning on sampled scenarios, for the missions that the value table cannot be trusted with (`trust.py`).

A *scenario* fixes all that is random: where each target is and how it moves, and the camera's luck at every step. A
whole route then has a definite trace in it, and the formula itself says whether it succeeds. A route is worth the share
of scenarios in which it does (PEGASUS, by Ng and Jordan), and is improved by stochastic local search.

- `sample` draws scenarios from the belief, and `traces` flies routes through them.
- `parts` prepares the formula. `safety` checks a route against its safety parts, and `worth` gives its chance.
- `proposals` changes a route at random, toward the `places` that it needs; `seeds` lays out first tours and sweeps.
  `steering` turns either into controls, and goes round walls by the `roadmap`.
- `improver` is the local search, and `planner` makes its result the incumbent.
"""
