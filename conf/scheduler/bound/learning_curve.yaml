# Another name for `forecast`.
_target_: mlcb_torch.bounds.LearningCurve
patience: 1.0       # raise it for a pool with slow starters
use_sizes: true     # expect more of larger models; false if the small ones are the likely winners
