# How good must the camera be?
settings: {mission: search, episodes: 64}
grid:
  mission.camera.alpha: [0.3, 0.5, 0.7, 0.9]
  mission.camera.range: [10, 15, 20, 30]
