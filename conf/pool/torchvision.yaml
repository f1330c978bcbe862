# Trained from scratch; weights: DEFAULT downloads ImageNet's. Give these threads=N or a GPU.
models:
  resnet18: {_target_: torchvision.models.resnet18, weights: null}
  mobilenet_v3: {_target_: torchvision.models.mobilenet_v3_small, weights: null}
optimizer: {_target_: torch.optim.AdamW}
grid:
  lr: [3e-4, 3e-3]
