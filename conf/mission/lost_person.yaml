# A search of 500 steps of 40 m for one person, with a downward camera that never misses.
# The map is synthetic: maps/make_valley.py draws it.
formula: "F[0,500] person"
area: {x: [-1800, 1800], y: [-1800, 1800]}
agent:
  start: {x: 0, y: 0, heading_deg: 0}
  speed: 40
  turns_deg: [0, 30, -30, 60, -60, 90, -90]
camera: {range: 33.137, fov_deg: 360, alpha: 1, falloff: .inf}
targets:
  person:
    prior: {kind: map, path: maps/valley.npy, first_row: south}
    motion: {kind: static}
