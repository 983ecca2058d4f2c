# Two sightings by step 30, then a return to base between steps 30 and 45, never touching
# the tower. Modelled on the motivating task in Section II of the paper.
formula: "F[0,30] first & F[0,30] second & G[0,45] !tower & F[30,45] base"
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 30, y: 10, heading_deg: 70}
  speed: 6
  turns_deg: [0, 45, -45]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
regions:
  base: {kind: circle, center: [30, 10], radius: 8}
  tower: {kind: polygon, points: [[35, 30], [50, 30], [50, 45], [35, 45]]}
targets:
  first:
    prior: {kind: gaussian, mean: [35, 70], std: 6}
    motion: {kind: random_walk, speed: 0.5}
  second:
    prior:
      kind: mixture
      parts:
        - {weight: 0.7, mean: [70, 60], std: 5}
        - {weight: 0.3, mean: [75, 35], std: 5}
    motion: {kind: static}
