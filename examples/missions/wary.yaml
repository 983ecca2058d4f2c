# A sentry stands close to the person, so finding one means a risk of the other. benchmarks/risk.py varies the bound.
formula: "F[0,40] person & P<0.05 [F[0,40] sentry]"
area: {x: [0, 120], y: [0, 100]}
agent:
  start: {x: 12, y: 20, heading_deg: 30}
  speed: 4
  turns_deg: [0, 30, -30]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  person:
    prior: {kind: gaussian, mean: [74, 58], std: 6}
    motion: {kind: static}
  sentry:
    prior: {kind: gaussian, mean: [62, 52], std: 6}
    motion: {kind: random_walk, speed: 0.5}
