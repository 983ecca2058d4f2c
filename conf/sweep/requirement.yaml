# Which camera, speed and deadline give 90% success?
settings:
  mission: search
  mission.formula: "F[0,60] tom & G[0,60] (tom -> F[0,deadline] jerry)"
  episodes: 512
grid:
  mission.camera.range: [12, 16, 20]
  mission.agent.speed: [4, 5.5, 7]
  mission.parameters.deadline: [15, 20, 25, 30]
require: 0.9
