# The surveillance mission for a team that shares what it sees. Two drones fly; mission.team_size=3 adds the third.
formula: "G[0,30] (F[0,40] red & F[0,40] blue & F[0,40] magenta)"
area: {x: [0, 100], y: [0, 100]}
agents:
  alpha: &drone {start: {x: 30, y: 10, heading_deg: 70}, speed: 6, turns_deg: [0, 45, -45]}
  bravo: {<<: *drone, start: {x: 38, y: 7, heading_deg: 70}}
  charlie: {<<: *drone, start: {x: 46, y: 4, heading_deg: 70}}
team_size: 2
separation: 5
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  red:
    prior: {kind: gaussian, mean: [25, 65], std: 8}
    motion: {kind: random_walk, speed: 1}
  blue:
    prior: {kind: gaussian, mean: [70, 70], std: 8}
    motion: {kind: random_walk, speed: 1}
  magenta:
    prior: {kind: gaussian, mean: [70, 30], std: 8}
    motion: {kind: random_walk, speed: 1}
