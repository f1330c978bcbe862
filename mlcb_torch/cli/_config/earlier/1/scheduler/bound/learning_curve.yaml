_target_: mlcb_torch.bounds.LearningCurve
patience: 1.0
