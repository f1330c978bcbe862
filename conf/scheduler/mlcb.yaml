# M-LCB: train those who could turn out best, serve the one that is surely good.
defaults:
  - _self_
  - bound: null     # the default bound; or choose one, as in scheduler/bound=bernstein

_target_: mlcb_torch.MLCB
delta: 0.05         # the probability that any bound ever fails
advise_from: pool   # or training: the advisor is one of the M in training
