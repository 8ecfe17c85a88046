# @package _global_
# Adam with PyTorch's defaults, as in the paper.
optimizer:
  _target_: torch.optim.Adam
