defaults:
  - _self_
  - planner: tour
  - override hydra/job_logging: none

mission_file: null  # set by mission=NAME or mission=PATH
mission: {}  # changes to that file, such as mission.camera.alpha=0.7
sweep_file: null  # set by sweep=NAME or sweep=PATH

planner:
  beams: 10
  lookahead: null  # the deepest search, in steps; null leaves it to the planner
episodes: 32
seed: 0
particles: auto  # for each target; auto gives 1024, or more for a prior that is many views wide
ignore: []  # effects that the pilot is not told of: wind, cover, false_alarm, forecast
compile: auto  # true, false
require: null  # a success rate; each cell of a sweep is flown only until it is shown to meet or miss it

device: auto  # cpu, cuda, cuda:1, or a list to share the work
allow_code: false  # lets a run build the models and the planner that are named with _target_

check: false  # describe the mission and draw its first route, without flying
export: false  # write the route for an autopilot
return_home: false  # end that route with a way back that keeps out of forbidden regions, and a landing
replay: null  # the number of an episode to animate
cell: null  # the sweep's cell that replay takes it from
baseline: null  # what to compare each cell with: a cell's number or label, or another folder
shards: 1  # the number of jobs that share the work
shard: null  # this job's number among them

hydra:
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null  # Hydra would write it before the folder is known to be this run's
  job_logging:  # the job prints its own notices, and keeps run.log
    root: {level: WARNING, handlers: []}
  job:
    name: torch_prstl
  callbacks:
    guard:
      _target_: torch_prstl.cli.multirun.MultirunGuard
  help:
    template: |
      Fly a mission in the simulator.

        python -m torch_prstl.run +mission=search episodes=256 planner=paper mission.camera.alpha=0.7
        python -m torch_prstl.run +mission=path/to/mine.yaml check=true
        python -m torch_prstl.run +mission=search +sweep=camera
        python -m torch_prstl.run hydra.run.dir=DIR replay=7

      Choices:
      $APP_CONFIG_GROUPS
      Keys and their values:
      $CONFIG
