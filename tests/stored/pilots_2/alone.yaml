area:
  x: [0.0, 100.0]
  y: [0.0, 100.0]
origin: null
formula: F[0,16] a & F[0,22] home & G[0,22] !pocket
stop: decided
agent:
  start: {x: 29.3, y: 11.7, heading_deg: 67.0}
  speed: 6.0
  turns_deg: [0.0, 45.0, -45.0]
camera: {range: 20.0, fov_deg: 60.0, alpha: 0.9, falloff: 800.0, false_alarm: 0.0}
wind:
  steady: [0.7, -0.4]
  gust: 0.1
targets:
  a:
    prior:
      mean: [71.0, 58.0]
      std: [9.0, 9.0]
      kind: gaussian
    motion: {kind: static}
    cover: null
regions:
  home:
    kind: circle
    center: [79.0, 23.0]
    radius: 6.0
    outside: false
  pocket:
    kind: polygon
    points:
    - [33.0, 41.0]
    - [67.0, 38.0]
    - [69.0, 72.0]
    - [35.0, 74.0]
    - [34.0, 67.0]
    - [62.0, 66.0]
    - [61.0, 46.0]
    - [33.0, 48.0]
    outside: false
format_version: 1
