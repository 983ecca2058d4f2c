# The planners on every shipped mission. The exhaustive one takes only short horizons, so it is left out.
# lost_person would get 65,536 particles, with which the paper's planner takes hours on a CPU.
settings: {episodes: 512, particles: 1024}
grid:
  mission: [surveillance, search, retrieve, lost_person, windy, forest, false_alarms, team, overboard]
  planner: [tour, paper, greedy, lawnmower, spiral, random]
