# Balances the regret bounds of the experts that keep to them.
defaults:
  - _self_
  - bound: bernstein

_target_: mlcb_torch.schedulers.DynamicBalancing
scale: 1.0              # multiplies the confidence width
regret_scale: 1.0       # multiplies the experts' regret bounds
delta: 0.01
advise_from: training   # or pool: serve the lowest UCB of all
