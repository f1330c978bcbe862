# Trains the leaders, and now and then a random expert.
defaults:
  - _self_
  - bound: recent

_target_: mlcb_torch.schedulers.EpsilonGreedy
epsilon: 0.1            # the chance that a slot goes to a random expert
decay: 0.0              # epsilon shrinks by exp(-decay) each round
warmup: 10              # updates that each expert gets first
seed: ${seed}
