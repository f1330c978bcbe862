"""The stream itself: passes, held-out rows and the position to resume from."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.targets import shaped_like
from mlcb_torch.streams._shuffle import permutation
from mlcb_torch.streams.protocol import Batch, StreamInfo
from mlcb_torch.streams.table._cells import MISSING, Words
from mlcb_torch.streams.table._feed import open_feed
from mlcb_torch.streams.table._piped import PipedRows
from mlcb_torch.streams.table._rows import Spelling, log
from mlcb_torch.streams.table._settings import Settings, texts

STATE_FORMAT = 1
_ORDER_SETTINGS = ("batch_size", "seed", "shuffle", "holdout", "max_holdout", "warmup", "buffer")
_HOLDOUT_BATCH = 256
_FEW_ROUNDS, _FEW_ROWS = 100, 50


class TableStream:
    """Batches from a CSV, TSV, JSON Lines or Parquet table. docs/tables.md has the arguments."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        target: str | int | None,
        *,
        batch_size: int = 32,
        seed: int = 0,
        task: str | None = None,
        shuffle: bool = True,
        holdout: float = 0.1,
        max_holdout: int = 10_000,
        warmup: int = 1000,
        buffer: int = 20_000,
        max_classes: int | None = None,
        bad_rows: str = "stop",
        numeric: Sequence[str] = (),
        categorical: Sequence[str] = (),
        dates: Sequence[str] = (),
        ignore: Sequence[str] = (),
        missing: Sequence[str] | None = None,
        match_case: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        header: int | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
    ) -> None:
        if path is None or target is None:
            raise ValueError(
                "A table needs stream.path=FILE (- for standard input) and stream.target=COLUMN."
            )
        gaps = MISSING if missing is None else texts(missing)
        kinds = {"number": numeric, "category": categorical, "date": dates, "ignore": ignore}
        self._settings = Settings(
            target=str(target),
            batch_size=batch_size,
            seed=seed,
            task=task,
            shuffle=shuffle,
            holdout=holdout,
            max_holdout=max_holdout,
            warmup=warmup,
            buffer=buffer,
            max_classes=max_classes,
            bad_rows=bad_rows,
            kinds={kind: texts(names) for kind, names in kinds.items()},
            words=Words(frozenset(word.strip().casefold() for word in gaps), match_case),
        )
        spelling = Spelling(encoding, delimiter, header, decimal, day_first)
        self._feed = open_feed(path, spelling, self._settings)
        self._batches = 0
        self._held_order = np.empty(0, dtype=np.int64)
        self._encoding = _digest(self.preprocessing())

    @property
    def info(self) -> StreamInfo:
        """On a pipe, `labels` grows as classes appear and may stay shorter than `outputs`."""
        schema = self._feed.schema
        labels = schema.target.labels
        return StreamInfo(
            task="regression" if labels is None else "classification",
            input_shape=(schema.features.width,),
            outputs=schema.target.outputs,
            labels=None if labels is None else tuple(labels),
            batches_per_pass=self._feed.batches_per_pass,
            loss=_huber if labels is None else None,
        )

    def next_batch(self, passes: int | None) -> Batch | None:
        obstacle = self._why_no_second_pass()
        if obstacle and passes is not None and passes > 1:
            raise ValueError(f"{passes} passes were asked for, but {obstacle}.")
        per_pass = self._feed.batches_per_pass
        if passes == 1 and not self._batches and per_pass and per_pass < _FEW_ROUNDS:
            log.info(f"One pass is only {per_pass} rounds. rounds=300 should give a better model.")
        lap = 0 if per_pass is None else self._batches // per_pass
        if passes is not None and lap >= passes:
            return None
        if (lap and obstacle) or (examples := self._feed.batch(self._batches)) is None:
            if passes is None:
                log.warning("The run ends after one pass, as %s.", obstacle)
            return None
        score_on = self._selection_batch(self._batches - per_pass) if per_pass and lap else None
        self._batches += 1
        return Batch(*_tensors(examples), score_on)

    def holdout(self) -> Iterator[tuple[Tensor, Tensor]]:
        if isinstance(self._feed, PipedRows):
            self._feed.report()  # Only now, at the run's end, are a pipe's counts known.
        per_pass = self._feed.batches_per_pass
        selection, rest = self._halves()
        repeated = per_pass is not None and self._batches > per_pass
        rows = np.sort(rest if repeated else np.concatenate([selection, rest]))
        for start in range(0, len(rows), _HOLDOUT_BATCH):
            yield self._held_rows(rows[start : start + _HOLDOUT_BATCH])

    def preprocessing(self) -> dict[str, Any]:
        return self._feed.schema.describe()

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": STATE_FORMAT,
            "batches": self._batches,
            "settings": {name: getattr(self._settings, name) for name in _ORDER_SETTINGS},
            "rows": self._feed.scan.rows,
            "data": self._feed.scan.digest.hexdigest(),
            "piped": isinstance(self._feed, PipedRows),
            "encoding": self._encoding,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A pipe must bring the same rows again, from the first. They are read and passed over."""
        now = self.state_dict()
        if state.get("format", 0) > STATE_FORMAT:
            raise ValueError(
                "The table's position was saved in a newer format. Upgrade mlcb_torch."
            )
        if not now.keys() <= state.keys():
            raise ValueError("The saved run did not read a table. Resume it with its own stream.")
        for name, value in now["settings"].items():
            if (saved := state["settings"][name]) != value:
                raise ValueError(f"The saved run had {name}={saved}, but this one has {value}.")
        if state["piped"] != now["piped"]:
            source = "a pipe" if state["piped"] else "a whole table, as from a file"
            raise ValueError(f"The saved run read {source}. Resume it with the same input.")
        if now["piped"]:
            if state["batches"] < self._batches:
                raise ValueError("A pipe cannot go back. Load the state into a new stream.")
            while self._batches < state["batches"] and self.next_batch(1) is not None:
                pass
            now = self.state_dict()
        if state["data"] != now["data"]:
            sizes = f"{state['rows']:,} rows were read then, {now['rows']:,} now"
            detail = "its values differ" if state["rows"] == now["rows"] else sizes
            remedy = "Pipe in the same rows from the first" if now["piped"] else "Restore the file"
            raise ValueError(
                f"The table has changed since the run was saved: {detail}. {remedy}, or start a "
                "new run."
            )
        if state["encoding"] != now["encoding"]:
            raise ValueError(
                "The table's target or columns are read differently than in the saved run. Resume "
                "with the same stream settings."
            )
        self._batches = state["batches"]

    def _why_no_second_pass(self) -> str | None:
        if isinstance(self._feed, PipedRows):
            return "a pipe can be read only once. Save it and give the file as stream.path"
        if len(self._feed.held) < 2:
            return (
                "a second pass must be scored on rows that are never trained on, and "
                f"stream.holdout={self._settings.holdout:g} holds out {len(self._feed.held)}. "
                "Raise stream.holdout"
            )
        return None

    def _halves(self) -> tuple[np.ndarray, np.ndarray]:
        """The held-out rows that select among the experts once data repeats, and the others."""
        if len(self._held_order) != (count := len(self._feed.held)):
            self._held_order = permutation(count, "halves", self._settings.seed)
        return self._held_order[: (count + 1) // 2], self._held_order[(count + 1) // 2 :]

    def _selection_batch(self, number: int) -> tuple[Tensor, Tensor]:
        selection, rest = self._halves()
        if number == 0:
            log.info(
                f"The data repeats from here on. Experts are now scored on {len(selection):,} of "
                f"the held-out rows; the other {len(rest):,} give the held-out loss."
            )
            if len(selection) < _FEW_ROWS:
                log.warning("On so few rows, the winner is partly luck. See stream.holdout.")
        size = min(self._settings.batch_size, len(selection))
        return self._held_rows(selection[(number * size + np.arange(size)) % len(selection)])

    def _held_rows(self, indices: np.ndarray) -> tuple[Tensor, Tensor]:
        return _tensors(self._feed.schema.examples(self._feed.held.take(indices)))


def _tensors(examples: tuple[np.ndarray, np.ndarray]) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(examples[0]), torch.from_numpy(examples[1])


def _digest(description: Mapping[str, Any]) -> str:
    """Of ten digits of each number, as the last ones may differ between machines."""
    rounded = json.loads(json.dumps(description), parse_float=lambda text: f"{float(text):.9e}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()


def _huber(outputs: Tensor, y: Tensor) -> Tensor:
    """Squared up to three standard deviations, where the score stops too, and linear beyond."""
    return functional.huber_loss(outputs, shaped_like(outputs, y).to(outputs.dtype), delta=3.0)
