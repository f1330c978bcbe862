# EXP3.P with the smoothing wrapper.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.Exp3P
horizon: ${horizon}     # the run's length; null doubles a guess
rate: 1.0               # multiplies the learning rate
exploration: 1.0        # multiplies the uniform share and the optimism
smoothing: true         # false reports raw losses to the master
regret_scale: 1.0       # multiplies the experts' regret bounds
delta: 0.05
advise_from: training   # or pool: serve the lowest UCB of all
seed: ${seed}
