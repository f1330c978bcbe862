# @package _global_
# Convex optimisation from one loss value per update.
defaults:
  - override /stream: quadratic
  - override /pool: bandit_convex
  - override /scheduler: paper_scaled

rounds: 5000
batch_size: 1
