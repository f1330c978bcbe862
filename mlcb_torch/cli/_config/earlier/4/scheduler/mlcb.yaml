# M-LCB: train those who could turn out best, serve the one that is surely good.
defaults:
  - _self_
  - bound: forecast   # or another, as in scheduler/bound=bernstein

_target_: mlcb_torch.MLCB
delta: 0.05         # the smaller, the wider the bounds
advise_from: pool   # or training: the advisor is one of the M in training
