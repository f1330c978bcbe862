# The paper's alternative bounds, which shrink with the mean loss.
_target_: mlcb_torch.bounds.SelfNormalized
scale: 1.0          # multiplies the radius; below 1 it gives up the guarantee
