# M-LCB with empirical-Bernstein bounds: the tightest form that keeps the guarantee.
_target_: mlcb_torch.MLCB.guaranteed
delta: 0.05         # the probability that any bound ever fails
