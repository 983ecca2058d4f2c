# A crosswind with gusts blows the agent toward a cliff that runs beside the search area.
# Compare with ignore=[wind].
formula: "F[0,40] hiker & G[0,40] !cliff"
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 30, y: 10, heading_deg: 90}
  speed: 6
  turns_deg: [0, 45, -45]
wind: {steady: [2, 0], gust: 0.4}
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
regions:
  cliff: {kind: polygon, points: [[80, 0], [100, 0], [100, 100], [80, 100]]}
targets:
  hiker:
    prior: {kind: gaussian, mean: [62, 65], std: 8}
    motion: {kind: random_walk, speed: 0.5}
