# Two hikers are each to be seen early, and again late. Each drone takes one of them.
# Half way bravo is lost, and alpha sees to both.
formula: "F[0,22] anna & F[0,22] ben & F[24,44] anna & F[24,44] ben & G[0,44] !tower"
area: {x: [0, 100], y: [0, 100]}
agents:
  alpha: {start: {x: 40, y: 5, heading_deg: 120}, speed: 6, turns_deg: [0, 45, -45]}
  bravo: {start: {x: 60, y: 5, heading_deg: 60}, speed: 6, turns_deg: [0, 45, -45], drops_out: 22}
separation: 8
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  anna: {prior: {kind: gaussian, mean: [20, 65], std: 6}}
  ben: {prior: {kind: gaussian, mean: [80, 65], std: 6}}
regions:
  tower: {kind: circle, center: [50, 65], radius: 10}
