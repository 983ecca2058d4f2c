# How many drones does it take?
settings: {mission: team, episodes: 64}
grid:
  mission.team_size: [1, 2, 3]
