# A guard stands somewhere on the direct way to the depot. The drone cannot tell how near it has come, so it goes round
# the whole belief. With `G !guard` in place of the distance, it would be enough to look the other way.
formula: "F depot & G distance(guard) > 15"
horizon: 22
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 10, y: 50, heading_deg: 0}
  speed: 5
  turns_deg: [0, 30, -30]
camera: {range: 10, fov_deg: 40, alpha: 0.9, falloff: 800}
targets:
  guard:
    prior: {kind: gaussian, mean: [50, 50], std: 4}
    motion: {kind: random_walk, speed: 0.5}
regions:
  depot: {kind: box, x: [86, 94], y: [46, 54]}
