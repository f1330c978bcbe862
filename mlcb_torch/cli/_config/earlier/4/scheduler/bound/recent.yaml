# A moving mean with its standard error. No guarantee.
_target_: mlcb_torch.bounds.RecentMean
power: 3.0          # update n weighs about n^power; 0 is the plain mean
scale: 1.0          # the radius, in standard errors
