"""A run's best model as two files: its weights, and a description of how to use them."""

from mlcb_torch.export._best_model import BestModel, Prediction, load_best_model
from mlcb_torch.export._check import check_export
from mlcb_torch.export._saving import save_best_model

__all__ = ["BestModel", "Prediction", "check_export", "load_best_model", "save_best_model"]
