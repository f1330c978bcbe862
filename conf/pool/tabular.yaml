# Six networks for a table's classes or numbers. See docs/guides/tables.md.
# The first four encode each number and suit thousands of rows. The last two learn within the few
# dozen batches of a small table, so they have little momentum, which overshoots at first.
model: {_target_: mlcb_torch.models.table_mlp}
optimizer: {_target_: torch.optim.AdamW, lr: 0.01, betas: [0.9, 0.99], weight_decay: 0.1}
experts:
  waves:
    model: {hidden: [128, 128], activation: silu, waves: 16, frequency: 2.0}
  quick:
    model: {hidden: [128, 128], waves: 16, frequency: 1.0}
    optimizer: {lr: 0.02, betas: [0.9, 0.95]}
  ramps:
    model: {hidden: [128, 128, 128], waves: 0, ramps: 32}
    optimizer: {weight_decay: 0.05}
  fine:
    model: {hidden: [128, 128], waves: 0, ramps: 128}
  plain:
    model: {hidden: [256], waves: 0}
    optimizer: {betas: [0.5, 0.999]}
  linear:
    model: {_target_: mlcb_torch.models.linear}
    optimizer: {lr: 0.1, betas: [0.5, 0.999], weight_decay: 0.01}
