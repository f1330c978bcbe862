# Endless Gaussian vectors, labelled by a random network.
_target_: mlcb_torch.streams.generated.Vectors
features: 20
classes: 5
