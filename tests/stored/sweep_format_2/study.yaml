format_version: 2
revision: 0
versions: {python: 3.11.7, torch_prstl: 0.1.0, torch: 2.13.0+cpu, numpy: 2.4.6, scipy: 1.17.1,
  hydra-core: 1.3.8}
settings:
  mission: m.yaml
  planner.beams: 10
  planner.lookahead: null
  planner: tour
  episodes: 8
  seed: 0
  particles: 32
  ignore: []
  compile: false
typed: [mission, episodes, particles, compile]
grid:
  mission.camera.alpha: [0.3, 0.8]
missions:
  m.yaml:
    file: /study/m.yaml
    data:
      formula: F[0,6] tom & G[0,6] !pond
      area:
        x: [0, 60]
        y: [0, 60]
      agent:
        start: {x: 10, y: 10, heading_deg: 45}
        speed: 6
        turns_deg: [0, 45, -45]
      camera: {range: 20, fov_deg: 60, alpha: 0.6, falloff: 800}
      regions:
        pond:
          kind: circle
          center: [50, 10]
          radius: 5
      targets:
        tom:
          prior:
            kind: gaussian
            mean: [32, 32]
            std: 8
          motion: {kind: random_walk, speed: 1}
working_folder: /study
sweep_folder: /study
cells: 9003818455a7 dfe3d9d271ac
