# For unbounded scores with heavy tails.
_target_: mlcb_torch.bounds.HeavyTailed
moment: 1.0         # at least E|score|^order
order: 2.0          # above 1 and at most 2
scale: 1.0          # multiplies the radius; below 1 it gives up the guarantee
