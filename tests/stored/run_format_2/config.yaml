mission:
  area:
    x: [0.0, 60.0]
    y: [0.0, 60.0]
  origin: null
  formula: F[0,6] tom & G[0,6] !pond
  stop: decided
  agent:
    start: {x: 10.0, y: 10.0, heading_deg: 45.0}
    speed: 6.0
    turns_deg: [0.0, 45.0, -45.0]
  camera: {range: 20.0, fov_deg: 60.0, alpha: 0.6, falloff: 800.0, false_alarm: 0.0}
  wind:
    steady: [0.0, 0.0]
    gust: 0.0
  targets:
    tom:
      prior:
        mean: [32.0, 32.0]
        std: [8.0, 8.0]
        kind: gaussian
      motion:
        kind: random_walk
        speed: 1.0
        drift: [0.0, 0.0]
      cover: null
  regions:
    pond:
      kind: circle
      center: [50.0, 10.0]
      radius: 5.0
      outside: false
  format_version: 1
planner: {name: tour, beams: 10, lookahead: null}
episodes: 8
seed: 0
particles: 32
ignore: []
compile: false
device: cpu
allow_code: false
export: false
return_home: false
