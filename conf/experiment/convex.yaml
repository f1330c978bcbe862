# @package _global_
# Online convex optimisation: projected OGD and OMD on a linear problem.
defaults:
  - override /stream: glm
  - override /pool: convex
  - override /scheduler: paper_scaled

stream: {link: 0, radius: 1.0}
rounds: 2500
batch_size: 1
