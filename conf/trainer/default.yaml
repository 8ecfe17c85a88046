# Lightning's own keys. Add any other with a plus: +trainer.max_time=00:00:10:00
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
max_steps: 6000
max_epochs: null  # passes over the training set; if set, it replaces max_steps
val_check_interval: null  # steps between validations and checkpoints; null makes 30 of them
log_every_n_steps: 10
gradient_clip_val: null  # muon, soap and adam clip for themselves, by their max_norm
enable_progress_bar: true
