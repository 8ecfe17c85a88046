# @package _global_
# It needs the same batch at every step, as in case1, or a batch_size of all the samples.
optimizer:
  _target_: torch.optim.LBFGS
  line_search_fn: strong_wolfe

learning_rates: {dcrm: 1, cpinn: 1, data: 1}
