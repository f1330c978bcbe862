# The paper's rule as its experiment runs it.
_target_: mlcb_torch.MLCB.paper
delta: 0.01         # the probability that any bound ever fails
scale: 0.3          # multiplies G and H; below 1 it gives up the guarantee
