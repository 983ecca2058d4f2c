area:
  x: [0.0, 100.0]
  y: [0.0, 100.0]
origin: null
formula: F[0,12] p & F[0,12] q & F[8,16] r & G[0,16] !wall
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
targets: {}
regions:
  p:
    kind: circle
    center: [75.0, 52.0]
    radius: 5.0
    outside: false
  q:
    kind: circle
    center: [24.0, 47.0]
    radius: 5.0
    outside: false
  r:
    kind: circle
    center: [52.0, 68.0]
    radius: 5.0
    outside: false
  wall:
    kind: polygon
    points:
    - [45.0, 28.0]
    - [60.0, 28.0]
    - [60.0, 31.0]
    - [45.0, 31.0]
    outside: false
format_version: 1
