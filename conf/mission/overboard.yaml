# A person fell overboard at 06:00. A drone takes off twenty minutes later, and has twenty minutes at 12 m/s.
# The forecast is made up: see maps/make_drift.py.
formula: "F[0,120] swimmer"
origin: {lat: 50.0, lon: -8.0, altitude: 60}
step_seconds: 10
start_time: 2026-05-01T06:20:00Z
area: {x: [-500, 2500], y: [-1000, 2000]}
agent:
  start: {x: -400, y: 1800, heading_deg: -45}
  speed: 120
  turns_deg: [0, 45, -45]
camera: {range: 70, fov_deg: 360, alpha: 0.7, falloff: .inf}
targets:
  swimmer:
    prior: {kind: forecast, path: maps/drift.csv}
