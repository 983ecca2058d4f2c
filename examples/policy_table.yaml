# The policy that train_policy.py leaves in the working folder, beside the built-in planners.
settings: {mission: surveillance, episodes: 1000, compile: false}
grid:
  planner: [tour, greedy, {_target_: examples.train_policy.Policy, path: policy.pt}]
