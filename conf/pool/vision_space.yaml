# The networks that are searched for pictures when seconds= is given. See docs/guides/pools.md.
models:
  cnn: {_target_: mlcb_torch.models.cnn}
  mlp: {_target_: mlcb_torch.models.mlp}
optimizer: {_target_: torch.optim.AdamW}
space:
  lr: {low: 3e-4, high: 3e-2, log: true}
  weight_decay: {low: 1e-4, high: 0.3, log: true}
  models.cnn.channels: [[16, 32], [16, 32, 32], [32, 64, 64], [64, 128, 128]]
  models.mlp.hidden: [[128], [256], [256, 128]]
  models.mlp.dropout: {low: 0.0, high: 0.3}
