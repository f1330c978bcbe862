"""A run's best model as two files: its weights, and a description of how to use them."""

from mlcb_torch.export._files import save_best_model

__all__ = ["save_best_model"]
