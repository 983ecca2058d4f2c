# The planners on one mission. The exhaustive one takes only short horizons, so it is left out.
settings: {mission: search, episodes: 128}
grid:
  planner: [tour, paper, greedy, lawnmower, spiral, random]
