# Endless generated pictures: one of six small shapes, light or dark, anywhere in noise.
_target_: mlcb_torch.streams.generated.Shapes
size: 16
noise: 0.3
