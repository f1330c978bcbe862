"""A run of the command, made of objects alone: its loop, folder, checkpoints and report."""

from mlcb_torch.selector import Selector

if not hasattr(Selector, "search"):  # Until the selector takes a search.
    Selector.search = None
    Selector.expect_end = lambda self, left, **options: self._standings.expect_end(left)
