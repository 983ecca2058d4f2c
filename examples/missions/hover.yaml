# A multirotor that can stop, with a detector that says where it saw the swimmer: find them, and stay overhead.
formula: "F[0,35] G[0,8] distance(swimmer) < 6"
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 15, y: 15, heading_deg: 45}
  speeds: [0, 3, 6]
  turns_deg: [0, 45, -45]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800, locates: 1.5}
targets:
  swimmer:
    prior: {kind: gaussian, mean: [60, 60], std: 10}
    motion: {kind: random_walk, speed: 0.5}
