# Estimating data-driven regret balancing.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.ED2RB
scale: 1.0              # multiplies the confidence width
min_coefficient: 1.0    # the smaller, the more a gap counts
delta: 0.01
advise_from: training   # or pool: serve the lowest UCB of all
