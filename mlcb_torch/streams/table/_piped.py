"""Batches from a pipe, which is read once, a block at a time, and may never end."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mlcb_torch.streams._shuffle import permutation, random_keys
from mlcb_torch.streams.table._encode.schema import Schema
from mlcb_torch.streams.table._infer.scan import TableScan
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._record_file import RecordFile
from mlcb_torch.streams.table._rows import TableRow, chunks, log, shown
from mlcb_torch.streams.table._settings import TableSettings

_BUFFER_CELLS = 2_000_000


def first_block_size(table: Table, settings: TableSettings) -> int:
    if not settings.shuffle:
        return settings.warmup
    return max(settings.warmup, min(settings.buffer, _BUFFER_CELLS // len(table.names)))


class PipedRows:
    """Batches must be asked for in order."""

    training_rows = None

    def __init__(
        self,
        table: Table,
        scan: TableScan,
        first: list[TableRow],
        rest: Iterator[TableRow],
        settings: TableSettings,
    ) -> None:
        self._table, self._rest, self._settings = table, rest, settings
        # In file order, a row that has arrived should not wait for a whole buffer more.
        self._block_size = len(first) if settings.shuffle else settings.batch_size
        self.scan = scan
        self.scan.add(first)
        self._held_numbers = self._trained = 0
        self._ended = self._warned = False
        order, is_held = self._deal(len(first))
        warmup = {int(number): first[number] for number in order[: settings.warmup]}
        self.schema = Schema(table, settings, self.scan, warmup, complete=False)
        log.info(f"Scaling and categories come from the first {len(warmup):,} rows trained on.")
        width = self.schema.record_width
        self.held = RecordFile(width)
        self._waiting = np.empty((0, width))
        self._queue(first, order, is_held)

    def batch(self, number: int, size: int) -> tuple[np.ndarray, np.ndarray] | None:
        while len(self._waiting) < size and not self._ended:
            if block := list(islice(self._rest, self._block_size)):
                self.scan.add(block)
                self._queue(block, *self._deal(len(block)))
            else:
                self._ended = True
                self.scan.flush()
        records, self._waiting = self._waiting[:size], self._waiting[size:]
        self._trained += len(records)
        return self.schema.examples(records) if len(records) else None

    def report(self) -> None:
        self.scan.flush()
        held, skipped, waiting = len(self.held), self.scan.skipped, len(self._waiting)
        log.info(
            f"Read {self._trained + held + skipped + waiting:,} rows: {self._trained:,} trained "
            f"on, {held:,} held out, {skipped:,} skipped, {waiting:,} not reached."
        )

    def _deal(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For the rows just scanned: the order of those to train on, and which are held out."""
        settings, start = self._settings, self.scan.rows - count
        chances = random_keys(np.arange(start, start + count), "holdout", settings.seed) / 2.0**64
        is_held = chances < settings.holdout
        is_held &= self._held_numbers + is_held.cumsum() <= settings.max_holdout
        self._held_numbers += int(is_held.sum())
        order = np.flatnonzero(~is_held)
        if settings.shuffle:
            order = order[permutation(len(order), "block", start, settings.seed)]
        return order, is_held

    def _queue(self, block: list[TableRow], order: np.ndarray, is_held: np.ndarray) -> None:
        admitted = [self.schema.admit(chunk) for chunk in chunks(block)]
        records, good = map(np.concatenate, zip(*admitted, strict=True))
        self.held.append(records[good & is_held])
        self._waiting = np.concatenate([self._waiting, records[order[good[order]]]])
        if not self._warned and self.scan.tally.looks_sorted(self.schema.target.task):
            self._warned = True
            log.warning(
                "%s looks sorted by %s, so scores will mislead: a pipe cannot be shuffled as a "
                "whole. Save it and give the file as `path`.",
                *(self._table.name, shown(self.scan.tally.name)),
            )
