# A sweep's jobs side by side on this machine: one for each GPU or, with none, for each core.
defaults:
  - joblib

n_jobs: ${dcrm.local_workers:${trainer.accelerator}}
batch_size: 1
