# A sighting must be reported at base within 18 steps, so the boat has to be looked for while already heading home.
formula: "F[0,45] boat & G[0,45] (boat -> F[0,18] base)"
area: {x: [0, 120], y: [0, 100]}
agent:
  start: {x: 12, y: 20, heading_deg: 30}
  speed: 4
  turns_deg: [0, 30, -30]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
regions:
  base: {kind: circle, center: [12, 20], radius: 6}
targets:
  boat:
    prior: {kind: gaussian, mean: [72, 55], std: 7}
    motion: {kind: random_walk, speed: 0.5}
