# @package _global_
# The paper's experiment: which of ten link functions made the data?
defaults:
  - override /stream: glm
  - override /pool: glm
  - override /scheduler: paper_scaled

rounds: 2500
batch_size: 1
