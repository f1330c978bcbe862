# For unbounded scores with light tails.
_target_: mlcb_torch.bounds.SubGaussian
sigma: 1.0          # one example's score is sub-Gaussian with this sigma
scale: 1.0          # multiplies the radius; below 1 it gives up the guarantee
