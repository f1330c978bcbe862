# Sixteen image classifiers: four architectures at four learning rates.
models:
  linear: {_target_: mlcb_torch.models.linear}
  mlp32: {_target_: mlcb_torch.models.mlp, hidden: [32]}
  mlp256: {_target_: mlcb_torch.models.mlp, hidden: [256]}
  cnn: {_target_: mlcb_torch.models.cnn, channels: [16, 32]}
optimizer: {_target_: torch.optim.Adam}
grid:
  lr: [3e-5, 3e-4, 3e-3, 1e-1]
