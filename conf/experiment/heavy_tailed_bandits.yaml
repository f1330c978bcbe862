# @package _global_
# Bandits whose losses have a variance but no third moment.
defaults:
  - override /stream: bandit
  - override /pool: heavy_tailed_bandits
  - override /scheduler/bound: heavy_tailed

stream:
  means: [0.5, 0.38, 0.1, 0.34, -0.22, -0.5]  # the pool's features times (0.5, 0.1)
  noise: student
  noise_scale: 0.3
  degrees_of_freedom: 2.5
rounds: 5000
batch_size: 1
