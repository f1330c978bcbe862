# A reconstruction of H-INF: a bandit in each of M groups, and Hedge over the groups.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.HInf
rate: 1.0               # multiplies both learning rates
advise_from: training   # or pool: serve the lowest UCB of all
seed: ${seed}
