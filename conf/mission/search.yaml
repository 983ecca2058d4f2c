# Prioritised search (Example 2 of the paper). Tom must be seen by step 60, and seeing him
# starts a deadline of 30 steps for Jerry.
formula: "F[0,60] tom & G[0,60] (P=1 [tom] -> F[0,30] jerry)"
stop: camera_off
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 30, y: 10, heading_deg: 70}
  speed: 6
  turns_deg: [0, 45, -45]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  tom:
    prior: {kind: gaussian, mean: [75, 70], std: 8}
    motion: {kind: random_walk, speed: 1}
  jerry:
    prior: {kind: gaussian, mean: [25, 75], std: 8}
    motion: {kind: random_walk, speed: 1}
