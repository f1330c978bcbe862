"""A search over a space of settings, given to a `Selector` in place of a fixed pool."""

from mlcb_torch.search._space import Space

__all__ = ["Space"]
