# Does a wider beam help?
settings: {mission: surveillance, episodes: 128}
grid:
  planner.beams: [1, 3, 10, 30]
