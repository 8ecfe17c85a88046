# @package _global_
optimizer:
  _target_: dcrm.optim.SOAP
