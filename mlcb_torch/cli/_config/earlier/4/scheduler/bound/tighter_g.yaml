# Definition 1 with the variance capped by the UCB.
_target_: mlcb_torch.bounds.TighterG
scale: 1.0          # multiplies the radius; below 1 it gives up the guarantee
