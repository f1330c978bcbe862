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
from torch import Tensor, nn

from mlcb_torch.streams.base import FiniteStream
from mlcb_torch.streams.protocol import Batch, StreamInfo
from mlcb_torch.streams.table._encode.schema import Schema
from mlcb_torch.streams.table._encode.target import Classes
from mlcb_torch.streams.table._infer.cells import MISSING, TextRules
from mlcb_torch.streams.table._infer.scan import TableScan
from mlcb_torch.streams.table._piped import PipedRows, first_block_size
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._rows import FileFormat, Request, log
from mlcb_torch.streams.table._settings import TableSettings, texts
from mlcb_torch.streams.table._stored import StoredRows
from mlcb_torch.streams.table._versions import READER_VERSION

STATE_FORMAT = 1
_ORDER_SETTINGS = ("seed", "shuffle", "holdout", "max_holdout", "warmup", "buffer")
_FEW_ROUNDS = 100
_SHORT_WARMUP, _LONG_WARMUP, _WARMUP_CELLS = 1000, 20_000, 400_000
_SAMPLE_ROWS, _MOST_KEPT_INPUTS = 4096, 1 << 22
_LARGEST_BATCH = 256
_FEWEST_BATCHES, _FEWEST_BATCHES_IN_ORDER = 50, 400
"""In a pass. It takes hundreds of rounds to notice drift."""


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
    """The reader's version. Absent from a state of version 1 that a release saved."""


class TableStream(FiniteStream):
    """Batches from a table in a file, a folder or a pipe. See docs/guides/tables.md.

    With `many_passes`, a large file gets larger batches than `batch_size`. `edition` is another
    name for `reader_version`.
    """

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
        warmup: int | None = None,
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
        reader_version: int = READER_VERSION,
        edition: int | None = None,
        many_passes: bool = False,
    ) -> None:
        if path is None or target is None:
            raise ValueError(
                "A table needs `path=FILE` (- for standard input) and `target=COLUMN`."
            )
        super().__init__(batch_size, seed)
        version = reader_version if edition is None else edition
        gaps = MISSING if missing is None else texts(missing)
        kinds = {
            "number": numeric,
            "category": categorical,
            "date": dates,
            "text": free_text,
            "raw_text": self._text_columns,
            "ignore": ignore,
        }
        self._given = TableSettings(
            target=str(target),
            batch_size=batch_size,
            seed=seed,
            task=task,
            shuffle=shuffle,
            holdout=holdout,
            max_holdout=max_holdout,
            warmup=_SHORT_WARMUP if warmup is None else warmup,
            buffer=buffer,
            max_classes=max_classes,
            bad_rows=bad_rows,
            kinds={kind: texts(names) for kind, names in kinds.items()},
            rules=TextRules(frozenset(word.strip().casefold() for word in gaps), match_case),
            version=version,
        )
        self._path, self._chooses_warmup = path, warmup is None
        self._file_format = FileFormat(
            encoding, delimiter, header, decimal, day_first, quotes, sheet, version
        )
        self._read()
        if many_passes and self.can_repeat:
            fewest = _FEWEST_BATCHES if shuffle else _FEWEST_BATCHES_IN_ORDER
            while self.batch_size < _LARGEST_BATCH and (self.batches_per_pass or 0) >= 2 * fewest:
                self.batch_size *= 2

    def _read(self) -> None:
        settings, file_format = self._given, self._file_format
        if settings.version == 1 and file_format.quotes is None:
            file_format = replace(file_format, quotes=True)
        expected = [settings.target, *settings.kinds["raw_text"]]
        table = Table(self._path, Request(file_format, expected, head_rows=settings.warmup))
        self._is_file = table.is_file
        if self._chooses_warmup and table.repeatable and settings.version > 1:
            rows = min(max(_SHORT_WARMUP, _WARMUP_CELLS // len(table.names)), _LONG_WARMUP)
            settings = replace(settings, warmup=rows, warmup_is_spread=True)
        self._settings = settings
        self._source = _examples(table, settings)
        self._sample = None if self._text_columns else _sample(self._source.schema)
        self._encoded_held_out: tuple[np.ndarray, np.ndarray] | None = None
        self._first_description = self.preprocessing()  # A pipe's classes may grow.
        self._encoding = _digest(self._first_description)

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
            batches_per_pass=self.batches_per_pass,
            loss=schema.target.loss,
            score=schema.target.score,
            sample=self._sample,
        )

    @property
    def batches_per_pass(self) -> int | None:
        rows = self._source.training_rows
        return None if rows is None else -(-rows // self.batch_size)

    @property
    def held_out_count(self) -> int:
        return len(self._source.held)

    @property
    def can_repeat(self) -> bool:
        """Whether it is a file, with enough held-out rows to score further passes."""
        return self._is_file and self.why_one_pass() is None

    @property
    def is_in_order(self) -> bool:
        return not self._settings.shuffle

    def training_batch(self, number: int) -> tuple[Any, Tensor] | None:
        examples = self._source.batch(number, self.batch_size)
        return None if examples is None else _tensors(examples)

    def held_out(self, rows: np.ndarray) -> tuple[Any, Tensor]:
        schema, held = self._source.schema, self._source.held
        if not self.lap or len(held) * schema.features.width > _MOST_KEPT_INPUTS:
            return _tensors(schema.examples(held.take(rows)))
        if self._encoded_held_out is None:  # Some of them are now scored in every round.
            self._encoded_held_out = schema.examples(held.take(np.arange(len(held))))
        x, y = self._encoded_held_out
        return _tensors((x[rows], y[rows]))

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

    def review(self, model: nn.Module) -> None:
        """Before the winner is exported: decide when it is to answer with a rare class."""
        target = self._source.schema.target
        if isinstance(target, Classes) and target.rare is not None:
            target.rare.review(model, self._in_batches(np.arange(self.held_out_count)))

    def preprocessing(self) -> dict[str, Any]:
        return self._source.schema.describe()

    def state_dict(self) -> dict[str, Any]:
        state = TableState(
            format=STATE_FORMAT,
            batches=self.batches,
            settings={"batch_size": self.batch_size}
            | {name: getattr(self._settings, name) for name in _ORDER_SETTINGS},
            rows=self._source.scan.rows,
            data=self._source.scan.digest.hexdigest(),
            piped=isinstance(self._source, PipedRows),
            encoding=self._encoding,
            edition=self._settings.version,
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
        if state["encoding"] == _digest(self._first_description | {"edition": state["edition"]}):
            state["encoding"] = self._encoding  # Both versions make the same of this table.
        elif state["edition"] != self._settings.version:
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

    def _read_again(self, version: int) -> None:
        cause = f"The saved run read its table by the rules of `reader_version={version}`"
        if not self._is_file:
            raise ValueError(f"{cause}. Open the stream with that setting.")
        log.warning("%s, so it is read again. Models must be built for those inputs.", cause)
        self._file_format = replace(self._file_format, version=version)
        self._given = replace(self._given, version=version)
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


def _sample(schema: Schema) -> Tensor:
    records = schema.warmup_records
    rows = min(_SAMPLE_ROWS, _MOST_KEPT_INPUTS // schema.features.width)
    return torch.from_numpy(schema.examples(records[:: -(-len(records) // rows)])[0])


def _tensors(examples: tuple[np.ndarray, np.ndarray]) -> tuple[Any, Tensor]:
    x, y = examples
    return x.tolist() if x.dtype == object else torch.from_numpy(x), torch.from_numpy(y)


def _digest(description: Mapping[str, Any]) -> str:
    """Of ten digits of each number, as the last ones may differ between machines."""
    rounded = json.loads(json.dumps(description), parse_float=lambda text: f"{float(text):.9e}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()
