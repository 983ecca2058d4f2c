# Does a wider beam help?
settings: {mission: surveillance, episodes: 512, compile: false}
grid:
  planner.beams: [3, 10, 30]
