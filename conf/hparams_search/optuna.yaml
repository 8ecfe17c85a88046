# @package _global_
# Minimises the validation objective. Needs the optuna extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: 0
      n_startup_trials: 5
    params:
      optimizer.lr: tag(log, interval(1e-4, 3e-2))
