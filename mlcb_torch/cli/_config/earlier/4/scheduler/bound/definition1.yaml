# The paper's Definition 1.
_target_: mlcb_torch.bounds.Definition1
scale: 1.0          # multiplies the radius; below 1 it gives up the guarantee
