# One Slurm task for each GPU. Needs the slurm extra; docs/scaling.md has the recipe.
defaults:
  - submitit_slurm

nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${dcrm.slurm_gpus:${trainer.accelerator},${trainer.devices}}  # none on a CPU
cpus_per_task: 4
timeout_min: 120
max_num_timeout: 20  # a job that runs out of time is requeued, and carries on
