# The only way through the wall is a gate, which may not be entered before the key has been fetched.
formula: "(!gate U[0,60] key) & F[0,60] vault & G[0,60] (yard & !north & !south)"
area: {x: [0, 120], y: [0, 100]}
agent:
  start: {x: 45, y: 55, heading_deg: -10}
  speed: 4
  turns_deg: [0, 30, -30]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
regions:
  yard: {kind: polygon, points: [[0, 0], [120, 0], [120, 100], [0, 100]]}
  north: {kind: polygon, points: [[68, 58], [73, 58], [73, 100], [68, 100]]}
  gate: {kind: polygon, points: [[68, 48], [73, 48], [73, 58], [68, 58]]}
  south: {kind: polygon, points: [[68, 0], [73, 0], [73, 48], [68, 48]]}
  key: {kind: circle, center: [14, 14], radius: 4}
  vault: {kind: circle, center: [104, 86], radius: 4}
