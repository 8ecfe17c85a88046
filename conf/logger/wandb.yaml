# Needs the wandb extra. Upload later with `wandb sync`, or set logger.wandb.offline=false.
wandb:
  _target_: lightning.pytorch.loggers.WandbLogger
  save_dir: null  # null: the run's folder
  name: null  # null: the folder's name
  project: dcrm
  offline: true
