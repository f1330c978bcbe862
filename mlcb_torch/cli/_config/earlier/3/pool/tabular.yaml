# Six networks for a table's classes or numbers. See docs/guides/tables.md.
# A table can end within a few dozen batches, so the pool is small, the quickest learners are tried
# first, and most have little momentum, which overshoots in the first steps.
optimizer: {_target_: torch.optim.AdamW, lr: 0.01, betas: [0.5, 0.999], weight_decay: 0.1}
experts:
  wide:
    model: {_target_: mlcb_torch.models.mlp, hidden: [256]}
  smooth:
    model: {_target_: mlcb_torch.models.mlp, hidden: [128, 128], activation: silu}
    optimizer: {betas: [0.7, 0.999]}
  linear:
    model: {_target_: mlcb_torch.models.linear}
    optimizer: {lr: 0.1, weight_decay: 0.01}
  narrow:
    model: {_target_: mlcb_torch.models.mlp, hidden: [64]}
    optimizer: {lr: 0.03}
  decayed:
    model: {_target_: mlcb_torch.models.mlp, hidden: [256]}
    optimizer: {weight_decay: 1.0}
  large:
    model: {_target_: mlcb_torch.models.mlp, hidden: [256, 256]}
    optimizer: {lr: 0.002, betas: [0.9, 0.999], weight_decay: 0.01}
