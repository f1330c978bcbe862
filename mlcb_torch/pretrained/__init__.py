"""Pretrained networks as candidates for fine-tuning. See docs/guides/pretrained.md.

This package needs the extra `pretrained`, but imports its libraries only when they are used.
"""

from mlcb_torch.pretrained._classifiers import image_classifier, text_classifier
from mlcb_torch.pretrained._tuning import tuned_copy

__all__ = ["image_classifier", "text_classifier", "tuned_copy"]
