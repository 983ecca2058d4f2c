# The beacon lies inside the turning circle, and the hold is barely wider than that circle.
formula: "F[0,35] beacon & F[0,60] G[0,24] hold"
area: {x: [0, 120], y: [0, 100]}
agent:
  start: {x: 30, y: 30, heading_deg: 90}
  speed: 3
  turns_deg: [0, 15, -15]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
regions:
  beacon: {kind: circle, center: [40, 31], radius: 2}
  hold: {kind: circle, center: [85, 65], radius: 12.5}
