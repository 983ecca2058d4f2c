# The planners on every shipped mission. The exhaustive one takes only short horizons, so it is left out.
settings: {episodes: 256}
grid:
  mission: [surveillance, search, retrieve, lost_person, windy, forest, false_alarms]
  planner: [tour, paper, greedy, lawnmower, spiral, random]
