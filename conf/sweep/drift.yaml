# Following a drift forecast, beside searching its snapshot at take-off. The swimmer drifts in both.
settings: {mission: overboard, episodes: 512, compile: false}
grid:
  ignore: [[], [forecast]]
