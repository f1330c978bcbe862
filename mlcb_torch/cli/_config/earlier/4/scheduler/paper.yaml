# The paper's Algorithm 1 with Definition 1, to the letter.
_target_: mlcb_torch.MLCB.paper
delta: 0.05         # the probability that any bound ever fails
scale: 1.0          # multiplies G and H; below 1 it gives up the guarantee
