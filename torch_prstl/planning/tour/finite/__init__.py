"""Dynamic programming for missions whose own models have few states, such as grid worlds.

Scenarios judge a whole route, and only estimate what reacting to a wandering target or to a slip is worth. Where the
states can be listed, that can be computed. `model` lists them, `induction` gives the value of each control, and
`planner` weighs those values by the belief.
"""
