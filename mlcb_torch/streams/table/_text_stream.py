"""A table's texts as they are written, for models that tokenize them themselves."""

import os
from collections.abc import Sequence
from typing import Any

from mlcb_torch.streams.table._settings import texts
from mlcb_torch.streams.table._stream import TableStream


class TextStream(TableStream):
    """Batches whose `x` is a list of strings. See docs/guides/pretrained.md.

    Args:
        text: The column of text. Several are joined by a blank line.
        settings: As for `TableStream`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        text: str | Sequence[str] | None,
        target: str | int | None,
        *,
        batch_size: int = 32,
        seed: int = 0,
        warmup: int = 1000,
        **settings: Any,
    ) -> None:
        self._text_columns = texts(text)
        if path is None or target is None or not self._text_columns:
            raise ValueError(
                "Texts need `path=FILE` (- for standard input), `text=COLUMN` and `target=COLUMN`."
            )
        super().__init__(path, target, batch_size=batch_size, seed=seed, warmup=warmup, **settings)
        self.holdout_batch = batch_size  # More might not fit in memory.

    @property
    def can_repeat(self) -> bool:
        """A pass of a language model is too dear to repeat unasked."""
        return False
