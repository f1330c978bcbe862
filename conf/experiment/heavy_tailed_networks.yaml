# @package _global_
# Networks compared by their unclipped squared error under Student's t noise.
defaults:
  - override /stream: glm
  - override /pool: tabular
  - override /scheduler/bound: heavy_tailed

stream: {noise: 0.3, degrees_of_freedom: 5}
rounds: 1000
