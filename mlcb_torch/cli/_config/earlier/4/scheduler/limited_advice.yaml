# Prediction with limited advice: exponential weights, and M - 1 uniform draws.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.LimitedAdvice
rate: 1.0               # multiplies the learning rate
advise_from: training   # or pool: serve the lowest UCB of all
seed: ${seed}
