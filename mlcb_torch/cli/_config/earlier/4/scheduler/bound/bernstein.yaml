# Counts examples, not batches, and narrows when the scores vary little.
_target_: mlcb_torch.bounds.EmpiricalBernstein
scale: 1.0          # multiplies the radius; below 1 it gives up the guarantee
