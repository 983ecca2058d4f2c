# A walker is hidden under trees most of the time, for long spells. A miss says little, so the
# likeliest place is worth another look later. Compare with ignore=[cover].
formula: "F[0,60] walker"
area: {x: [0, 100], y: [0, 100]}
agent:
  start: {x: 30, y: 10, heading_deg: 70}
  speed: 6
  turns_deg: [0, 45, -45]
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: 800}
targets:
  walker:
    prior:
      kind: mixture
      parts:
        - {weight: 0.8, mean: [50, 50], std: 4}
        - {weight: 0.2, mean: [50, 50], std: 25}
    motion: {kind: static}
    cover: {share: 0.7, steps: 20}
