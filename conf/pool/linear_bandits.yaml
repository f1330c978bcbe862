# The two heavy-tailed linear bandits, for experiment=heavy_tailed_bandits.
# A scale below 1 makes U heuristic.
experts:
  phased_elimination:
    _target_: mlcb_torch.experts.PhasedElimination
    features: [[1, 0], [0.6, 0.8], [0, 1], [0.8, -0.6], [-0.6, 0.8], [-1, 0]]
    scale: 0.1
  truncated_linucb:
    _target_: mlcb_torch.experts.TruncatedLinUCB
    features: ${pool.experts.phased_elimination.features}
    scale: 0.02
