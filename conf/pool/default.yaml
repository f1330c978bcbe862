# Eight small image classifiers: four architectures at two learning rates.
models:
  linear: {_target_: mlcb_torch.models.linear}
  mlp: {_target_: mlcb_torch.models.mlp, hidden: [128]}
  cnn: {_target_: mlcb_torch.models.cnn, channels: [16, 32]}
  deep_cnn: {_target_: mlcb_torch.models.cnn, channels: [16, 32, 32]}
optimizer: {_target_: torch.optim.Adam}
grid:
  lr: [1e-4, 1e-2]
