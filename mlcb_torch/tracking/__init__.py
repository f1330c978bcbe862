"""Watch a selector in TensorBoard, and draw a picture of its run."""

from mlcb_torch.tracking._logger import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
