area:
  x: [0.0, 100.0]
  y: [0.0, 100.0]
origin: null
formula: F[0,14] b & P<0.05 [F[0,14] a]
stop: decided
agent:
  start: {x: 29.3, y: 11.7, heading_deg: 67.0}
  speed: 6.0
  turns_deg: [0.0, 45.0, -45.0]
camera: {range: 20.0, fov_deg: 60.0, alpha: 0.9, falloff: 800.0, false_alarm: 0.0}
wind:
  steady: [0.0, 0.0]
  gust: 0.0
targets:
  a:
    prior:
      mean: [47.0, 36.0]
      std: [7.0, 7.0]
      kind: gaussian
    motion: {kind: static}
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
