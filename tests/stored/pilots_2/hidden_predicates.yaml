area:
  x: [0.0, 100.0]
  y: [0.0, 100.0]
origin: null
formula: F[0,12] (distance(b) < 8) & G[0,12] (distance(a) > 5)
stop: decided
agent:
  start: {x: 29.3, y: 11.7, heading_deg: 67.0}
  speed: 6.0
  turns_deg: [0.0, 45.0, -45.0]
camera: {range: 20.0, fov_deg: 60.0, alpha: 0.9, falloff: 800.0, false_alarm: 0.0, locates: 1.5}
wind:
  steady: [0.0, 0.0]
  gust: 0.0
targets:
  a:
    prior:
      mean: [44.0, 39.0]
      std: [5.0, 5.0]
      kind: gaussian
    motion:
      kind: random_walk
      speed: 1.3
      drift: [0.0, 0.0]
    cover: null
  b:
    prior:
      mean: [63.0, 58.0]
      std: [8.0, 8.0]
      kind: gaussian
    motion: {kind: static}
    cover: null
regions: {}
format_version: 1
