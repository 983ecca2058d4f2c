# The task with which the paper opens: find two targets while avoiding an obstacle, and once both are found, be home
# within 10 steps. They are first both found at the step where `O first & O second` holds, and did not a step before.
formula: >-
  F[0,20] first & F[0,20] second & G !obstacle
  & G[0,20] ((O first & O second & !O[1,1] (O first & O second)) -> F[0,10] home)
horizon: 30
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 50, y: 15, heading_deg: 110}
  speed: 6
  turns_deg: [0, 45, -45]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  first:
    prior: {kind: gaussian, mean: [32, 55], std: 5}
    motion: {kind: random_walk, speed: 0.5}
  second:
    prior: {kind: gaussian, mean: [70, 52], std: 5}
    motion: {kind: random_walk, speed: 0.5}
regions:
  obstacle: {kind: box, x: [44, 56], y: [34, 46]}
  home: {kind: circle, center: [50, 15], radius: 7}
