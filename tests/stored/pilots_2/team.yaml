area:
  x: [0.0, 100.0]
  y: [0.0, 100.0]
origin: null
formula: F[0,11] a & F[0,12] b & G[0,12] !wall
stop: decided
agents:
  alpha:
    start: {x: 41.3, y: 9.2, heading_deg: 81.0}
    speed: 6.0
    turns_deg: [0.0, 45.0, -45.0]
  bravo:
    start: {x: 62.9, y: 12.4, heading_deg: 103.0}
    speed: 5.3
    turns_deg: [0.0, 45.0, -45.0]
separation: 5.0
camera: {range: 20.0, fov_deg: 60.0, alpha: 0.9, falloff: 800.0, false_alarm: 0.0}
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
regions:
  wall:
    kind: polygon
    points:
    - [50.0, 28.0]
    - [70.0, 28.0]
    - [70.0, 31.0]
    - [50.0, 31.0]
    outside: false
format_version: 1
