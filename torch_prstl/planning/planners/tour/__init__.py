"""The default planner: it holds one route, to be flown while nothing is seen, and searches again only on news.

`planner` keeps the route and decides when it is stale, and `router` finds a new one by the beam search of `search`,
`step` and `crowding`. Two things judge a candidate. What is certain is followed exactly: `promises`, with `deadlines`
and `legs`. What is left to chance is forecast: `cloud` or `raster` gives the chance of a sighting at each step, and
`outlook` what it would be worth, from tables that `induction` makes of the formula's `machines` and the `probes`.
`risk` turns P operators into budgets.

In a team each drone is a `flyer`, and `turns` has them search one after another, in `rounds`, each in the `company` of
the others' routes, which the `crew` keeps. `division` and `errands` share out the work.
"""
