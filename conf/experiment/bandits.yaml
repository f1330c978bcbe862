# @package _global_
# Hedge, UCB and Thompson sampling as experts.
defaults:
  - override /stream: bandit
  - override /pool: bandits
  - override /scheduler: paper_scaled

stream:
  actions:
    hedge: ${pool.experts.hedge.actions}
    ucb: ${pool.experts.ucb.actions}
    thompson: ${pool.experts.thompson.actions}
    wide_ucb: ${pool.experts.wide_ucb.actions}
rounds: 5000
batch_size: 1
