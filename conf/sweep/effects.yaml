# What it costs to keep wind, cover and false alarms from the pilot.
settings: {episodes: 512, compile: false}
grid:
  mission: [windy, forest, false_alarms]
  ignore: [[], [wind, cover, false_alarm]]
