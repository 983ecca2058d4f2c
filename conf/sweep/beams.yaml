# Does a wider beam help?
settings: {mission: surveillance, episodes: 4000}
grid:
  planner.beams: [3, 10, 30]
