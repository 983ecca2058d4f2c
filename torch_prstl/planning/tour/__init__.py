"""The default planner: an online POMDP planner that holds one route and replans on events (docs/tour.md).

A *route* is the controls to fly while nothing is seen. An *event* is an observation that changes what is left of the
formula. In the beam search a route is worth the chance of each event along it times the value after it.

- `planner` is the policy. It holds each episode's `incumbent` route, and `triggers` says when that is stale.
- `drone` then sets up a search, `schedule` chooses its width, and `route` reads its result. In flight on a GPU,
  `replayed` takes the same steps as CUDA graphs, without `DronePlanner.replan` and `SearchSchedule.route`.
- `search/` is that beam search. Three things judge a candidate, each behind an interface (`interfaces`):
  - `constraints/` follows exactly what does not depend on chance: regions, their deadlines, and risk budgets.
  - `rollout/` carries the belief along the route, and gives the chance of each event.
  - `value/` gives the chance of success after an event or at the route's end, for each state of the `automata/`.
- `trust` says which missions that value function models. `scenarios/` plans all others, by local search on sampled
  worlds, and uses the beam search only to meet the hard constraint.
- `finite/` takes the place of the scenarios where own models have few enough states for dynamic programming.
- `team/` allocates the formula's parts to drones, which then search one after another.
- `shield` checks routes from the true poses, after a tracking error or a search that has run out of time.

`prepare` precomputes what a batch needs of all this, as a `Problem`. `config` has the constants that change plans.
"""
