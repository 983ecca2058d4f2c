# Two drones are to find a hiker and inspect a dam and a mast. Half way, bravo is lost, and alpha takes over.
formula: "F[0,44] hiker & F[22,44] dam & F[22,44] mast & G[0,44] !tower"
area: {x: [0, 100], y: [0, 100]}
agents:
  alpha: {start: {x: 40, y: 5, heading_deg: 120}, speed: 6, turns_deg: [0, 45, -45]}
  bravo: {start: {x: 60, y: 5, heading_deg: 60}, speed: 6, turns_deg: [0, 45, -45], drops_out: 22}
separation: 8
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  hiker: {prior: {kind: gaussian, mean: [25, 45], std: 8}}
regions:
  dam: {kind: box, x: [12, 28], y: [78, 86]}
  mast: {kind: circle, center: [85, 75], radius: 5}
  tower: {kind: circle, center: [52, 76], radius: 10}
