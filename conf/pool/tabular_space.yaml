# The networks that are searched for a table when seconds= is given. See docs/guides/pools.md.
model: {_target_: mlcb_torch.models.table_mlp}
optimizer: {_target_: torch.optim.AdamW, betas: [0.9, 0.99]}
space:
  lr: {low: 1e-4, high: 3e-2, log: true}
  weight_decay: {low: 1e-4, high: 1.0, log: true}
  model.hidden: [[], [64], [128, 128], [256, 256], [256, 256, 256]]
  model.dropout: {low: 0.0, high: 0.5}
  model.waves: [0, 16]
  model.ramps: [0, 32]
