# A reconstruction of KL-UCB-AO: the leader trains, along with those that might yet be better.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.KLUCBAO
scale: 1.0              # multiplies the confidence level
advise_from: training   # or pool: serve the lowest UCB of all
seed: ${seed}
