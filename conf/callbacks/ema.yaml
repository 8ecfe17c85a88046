# Validates and saves an exponential moving average of the weights.
ema:
  _target_: dcrm.training.MovingAverage
  decay: 0.99
