"""The stream itself: its arguments, its batches and the position to resume from."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from mlcb_torch.streams.base import FiniteStream
from mlcb_torch.streams.protocol import Batch, StreamInfo
from mlcb_torch.streams.table._cells import MISSING, TextRules
from mlcb_torch.streams.table._editions import EDITION
from mlcb_torch.streams.table._piped import PipedRows, first_block_size
from mlcb_torch.streams.table._rows import FileFormat, Request, log
from mlcb_torch.streams.table._scan import TableScan
from mlcb_torch.streams.table._settings import TableSettings, texts
from mlcb_torch.streams.table._stored import StoredRows
from mlcb_torch.streams.table._table import Table

STATE_FORMAT = 1
_ORDER_SETTINGS = ("batch_size", "seed", "shuffle", "holdout", "max_holdout", "warmup", "buffer")
_FEW_ROUNDS = 100


class TableState(TypedDict):
    format: int
    batches: int
    settings: dict[str, Any]
    """Those on which the order of the rows depends."""
    rows: int
    """How many have been read."""
    data: str
    """Their checksum."""
    piped: bool
    encoding: str
    """The checksum of the stream's `preprocessing`."""
    edition: int
    """Absent from a state of edition 1 that a release saved."""


class TableStream(FiniteStream):
    """Batches from a table in a file, a folder or a pipe. See docs/guides/tables.md."""

    noun = "rows"
    _text_columns: Sequence[str] = ()
    """Those that `TextStream` gives in place of all features."""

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
        free_text: Sequence[str] = (),
        ignore: Sequence[str] = (),
        missing: Sequence[str] | None = None,
        match_case: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        header: int | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
        quotes: bool | None = None,
        sheet: str | int | None = None,
        edition: int = EDITION,
    ) -> None:
        if path is None or target is None:
            raise ValueError(
                "A table needs `path=FILE` (- for standard input) and `target=COLUMN`."
            )
        super().__init__(batch_size, seed)
        gaps = MISSING if missing is None else texts(missing)
        kinds = {
            "number": numeric,
            "category": categorical,
            "date": dates,
            "text": free_text,
            "raw_text": self._text_columns,
            "ignore": ignore,
        }
        self._settings = TableSettings(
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
            rules=TextRules(frozenset(word.strip().casefold() for word in gaps), match_case),
            edition=edition,
        )
        self._path = path
        self._file_format = FileFormat(
            encoding, delimiter, header, decimal, day_first, quotes, sheet, edition
        )
        self._read()

    def _read(self) -> None:
        settings, file_format = self._settings, self._file_format
        if settings.edition == 1 and file_format.quotes is None:
            file_format = replace(file_format, quotes=True)
        expected = [settings.target, *settings.kinds["raw_text"]]
        table = Table(self._path, Request(file_format, expected, head_rows=settings.warmup))
        self._is_file = table.is_file
        self._source = _examples(table, settings)
        self._encoding = _digest(self.preprocessing())

    @property
    def info(self) -> StreamInfo:
        """On a pipe, `labels` grows as classes appear and may stay shorter than `outputs`."""
        schema = self._source.schema
        labels = schema.target.labels
        return StreamInfo(
            task=schema.target.task,
            input_shape=() if self._text_columns else (schema.features.width,),
            outputs=schema.target.outputs,
            labels=None if labels is None else tuple(labels),
            batches_per_pass=self._source.batches_per_pass,
            loss=schema.target.loss,
        )

    @property
    def batches_per_pass(self) -> int | None:
        return self._source.batches_per_pass

    @property
    def held_out_count(self) -> int:
        return len(self._source.held)

    @property
    def can_repeat(self) -> bool:
        """Whether it is a file, with enough held-out rows to score further passes."""
        return self._is_file and self.why_one_pass() is None

    def training_batch(self, number: int) -> tuple[Any, Tensor] | None:
        examples = self._source.batch(number)
        return None if examples is None else _tensors(examples)

    def held_out(self, rows: np.ndarray) -> tuple[Any, Tensor]:
        return _tensors(self._source.schema.examples(self._source.held.take(rows)))

    def why_one_pass(self) -> str | None:
        if isinstance(self._source, PipedRows):
            return "a pipe can be read only once. Save it and give the file as `path`"
        return super().why_one_pass()

    def next_batch(self, passes: int | None) -> Batch | None:
        per_pass = self.batches_per_pass
        if passes == 1 and not self.batches and per_pass and per_pass < _FEW_ROUNDS:
            log.info(f"One pass is only {per_pass} rounds. rounds=300 should give a better model.")
        return super().next_batch(passes)

    def holdout(self) -> Iterator[tuple[Any, Tensor]]:
        if isinstance(self._source, PipedRows):
            self._source.report()  # Only now, at the run's end, are a pipe's counts known.
        return super().holdout()

    def preprocessing(self) -> dict[str, Any]:
        return self._source.schema.describe()

    def state_dict(self) -> dict[str, Any]:
        state = TableState(
            format=STATE_FORMAT,
            batches=self.batches,
            settings={name: getattr(self._settings, name) for name in _ORDER_SETTINGS},
            rows=self._source.scan.rows,
            data=self._source.scan.digest.hexdigest(),
            piped=isinstance(self._source, PipedRows),
            encoding=self._encoding,
            edition=self._settings.edition,
        )
        return dict(state)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A pipe must bring the same rows again, from the first. They are read and passed over."""
        state = {"edition": 1, **state}
        if state.get("format", 0) > STATE_FORMAT:
            raise ValueError(
                "The table's position was saved in a newer format. Upgrade mlcb_torch."
            )
        if not TableState.__required_keys__ <= state.keys():
            raise ValueError("The saved run did not read a table. Resume it with its own stream.")
        if state["edition"] != self._settings.edition:
            self._read_again(state["edition"])
        now = self.state_dict()
        for name, value in now["settings"].items():
            if (saved := state["settings"][name]) != value:
                raise ValueError(f"The saved run had {name}={saved}, but this one has {value}.")
        if state["piped"] != now["piped"]:
            source = "a pipe" if state["piped"] else "a whole table, as from a file"
            raise ValueError(f"The saved run read {source}. Resume it with the same input.")
        if now["piped"]:
            if state["batches"] < self.batches:
                raise ValueError("A pipe cannot go back. Load the state into a new stream.")
            while self.batches < state["batches"] and self.next_batch(1) is not None:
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
        self.batches = state["batches"]

    def _read_again(self, edition: int) -> None:
        cause = f"The saved run read its table by the rules of `edition={edition}`"
        if not self._is_file:
            raise ValueError(f"{cause}. Open the stream with that setting.")
        log.warning("%s, so it is read again. Models must be built for those inputs.", cause)
        self._file_format = replace(self._file_format, edition=edition)
        self._settings = replace(self._settings, edition=edition)
        self._read()


def _examples(table: Table, settings: TableSettings) -> StoredRows | PipedRows:
    scan = TableScan(table, settings)
    rows = scan.examples(table.rows())
    if table.repeatable:
        with closing(table):
            again = scan.examples(table.rows(), report=False)
            return StoredRows(table, scan, rows, again, settings)
    size = first_block_size(table, settings)
    first = list(islice(rows, size))
    if len(first) < size:  # All of it is here, so it can be treated as a file.
        return StoredRows(table, scan, first, first, settings)
    return PipedRows(table, scan, first, rows, settings)


def _tensors(examples: tuple[np.ndarray, np.ndarray]) -> tuple[Any, Tensor]:
    x, y = examples
    return x.tolist() if x.dtype == object else torch.from_numpy(x), torch.from_numpy(y)


def _digest(description: Mapping[str, Any]) -> str:
    """Of ten digits of each number, as the last ones may differ between machines."""
    rounded = json.loads(json.dumps(description), parse_float=lambda text: f"{float(text):.9e}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()
