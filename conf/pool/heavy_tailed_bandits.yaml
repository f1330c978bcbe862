# Bandits for unbounded losses, over six actions. A scale below 1 makes U heuristic.
experts:
  robust_ucb: {_target_: mlcb_torch.experts.RobustUCB, actions: [0, 1], scale: 0.05}
  clipped_sgd_ucb:
    {_target_: mlcb_torch.experts.ClippedSGDUCB, actions: [3, 4, 5], horizon: 5000, exploration: 0.1}
  truncated_linucb:
    _target_: mlcb_torch.experts.TruncatedLinUCB
    features: [[1, 0], [0.6, 0.8], [0, 1], [0.8, -0.6], [-0.6, 0.8], [-1, 0]]
    actions: [0, 1, 2, 3]
    scale: 0.02
