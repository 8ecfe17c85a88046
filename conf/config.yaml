defaults:
  - _self_
  - trainer: default
  - method: dcrm  # before the model, which may choose another
  - optimizer: muon  # likewise
  - model: unet
  - method/${method}  # but their keys come after the model's
  - optimizer/${optimizer}
  - case: case3
  - logger: tensorboard
  - callbacks: none
  - optional tuning: ${model}-${case}
  - optional tuning@learning_rates: ${optimizer}-${model}
  - experiment: null
  - optional tuning@_global_: ${experiment}-${case}
  - optional tuning@model: ${experiment}-${model}
  - hparams_search: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
batch_size: 2  # over all processes
tags: []  # labels for the loggers and the report
capture: auto  # whether the step runs as one CUDA graph: auto, true or false
tf32: false  # whether CUDA may round the inputs of convolutions to TF32
compile: false
init: null  # a run or checkpoint whose weights to start from
resume: null  # a run folder to carry on; give trainer.max_steps to train it further
trust_code: false  # lets a resumed run import the classes that its config names

case:
  seed: null  # sets the samples; null uses seed
  test_path: null  # a file or folder to test on, in place of the case's own test samples

optimizer:
  lr: null  # the method sets it

learning_rates:  # the model sets those of the other methods
  hybrid: ${.dcrm}

schedule:
  warmup: 0.05  # the share of the steps over which the learning rate rises
  decay: 2  # then it falls to zero with this power of the steps left; 0 keeps it constant
  settle: 0  # the last share of the steps, in which dropout and batch norm move to how they predict

scheduler: null  # one of torch.optim.lr_scheduler, by _target_, in the schedule's place

monitor:
  errors: true  # false: no reference solution is made, except for method=data
  samples: 16  # of each split, for the error curves

logger: {}
callbacks: {}

hydra:
  output_subdir: null
  run:
    dir: outputs/${dcrm.stamp:${hydra.overrides.task}}_${hydra.job.name}
  sweep:
    dir: outputs/${dcrm.stamp:${hydra.overrides.task}}_sweep
    subdir: ${hydra.job.num}_${hydra.job.name}
  job:
    name: ${hydra.runtime.choices.method}-${hydra.runtime.choices.case}-${hydra.runtime.choices.model}-seed${seed}
  callbacks:
    report:
      _target_: dcrm.training._sweeps.Report
  help:
    app_name: dcrm train
    header: "Train a surrogate. Choose from the groups as GROUP=OPTION, and set keys as KEY=VALUE.\n"
