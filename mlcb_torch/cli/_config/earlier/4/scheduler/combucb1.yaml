# The top-M bandit, which takes the experts' losses to be fixed.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.CombUCB1
scale: 1.0              # multiplies the confidence width
advise_from: training   # or pool: serve the lowest UCB of all
