# Trains the experts in turn and serves the leader.
defaults:
  - _self_
  - bound: recent

_target_: mlcb_torch.schedulers.RoundRobin
