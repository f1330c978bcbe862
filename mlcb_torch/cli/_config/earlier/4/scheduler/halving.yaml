# Successive halving: trains the survivors in turn and cuts the worst, down to the budget.
defaults:
  - _self_
  - bound: recent

_target_: mlcb_torch.schedulers.SuccessiveHalving
horizon: ${horizon}     # the run's length; null doubles a guess
reduction: 2.0          # a cut keeps one in this many
search_share: 0.3       # the part of the run before the last cut
