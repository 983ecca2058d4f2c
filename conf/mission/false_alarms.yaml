# The camera reports a swimmer in one empty picture in twenty, so a find counts only once three
# pictures in a row agree. Compare with ignore=[false_alarm].
formula: "F[0,50] G[0,2] swimmer"
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 30, y: 10, heading_deg: 70}
  speed: 6
  turns_deg: [0, 45, -45]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800, false_alarm: 0.05}
targets:
  swimmer:
    prior: {kind: gaussian, mean: [65, 65], std: 8}
    motion: {kind: random_walk, speed: 0.5}
