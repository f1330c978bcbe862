"""Answer live requests, and learn from their labels when they come. See docs/guides/serving.md."""

from mlcb_torch._storage.journal import ConflictError
from mlcb_torch.serving._codec import Codec
from mlcb_torch.serving._service import Answer, Service

__all__ = ["Answer", "Codec", "ConflictError", "Service"]
