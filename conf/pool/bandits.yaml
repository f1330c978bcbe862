# Learners with different actions, for stream=bandit. A scale below 1 makes U heuristic.
experts:
  hedge: {_target_: mlcb_torch.experts.Hedge, actions: [0, 1, 2]}
  ucb: {_target_: mlcb_torch.experts.UCB, actions: [3, 4], scale: 0.3}
  thompson: {_target_: mlcb_torch.experts.ThompsonSampling, actions: [5, 6, 7, 8]}
  wide_ucb: {_target_: mlcb_torch.experts.UCB, actions: [0, 1, 2, 3, 9], scale: 0.3}
