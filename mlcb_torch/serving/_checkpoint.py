"""The checkpoint of a service that is given no `save`."""

import os
from pathlib import Path
from typing import Any

from mlcb_torch._storage import journal
from mlcb_torch._storage.archive import Archive
from mlcb_torch.selector import Selector


class OwnCheckpoint:
    """Loads the selector if the folder has a checkpoint, and keeps TensorBoard in step with it."""

    def __init__(
        self, selector: Selector, folder: Path, log_dir: str | os.PathLike[str] | None
    ) -> None:
        self._selector = selector
        self._archive = Archive(folder / "service.pt", at=("selector", "experts"))
        self.state = self._logger = tracking = None
        if self._archive.path.exists():
            saved = self._archive.read()
            self.state, tracking = journal.read_state(saved["serving"]), saved["tracking"]
            selector.load_state_dict(saved["selector"])
        if log_dir is not None:
            from mlcb_torch.tracking import TensorBoardLogger  # Slow to import.

            self._logger = TensorBoardLogger(selector, log_dir, state=tracking)

    def save(self, state: dict[str, Any]) -> None:
        """These keys are a stored format, whose number is in `state`."""
        tracking = None if self._logger is None else self._logger.state_dict()
        selector = self._selector.state_dict(lazy=True)
        self._archive.write({"serving": state, "selector": selector, "tracking": tracking})

    def close(self) -> None:
        if self._logger is not None:
            self._logger.close()
