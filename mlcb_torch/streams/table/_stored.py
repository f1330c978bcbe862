"""Batches from a table that can be read twice: once to survey it, once to store it."""

from collections.abc import Iterable

import numpy as np

from mlcb_torch.streams._shuffle import permuted, random_keys
from mlcb_torch.streams.table._encode.schema import Schema
from mlcb_torch.streams.table._infer.scan import TableScan
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._record_file import RecordFile
from mlcb_torch.streams.table._rows import TableRow, chunks, log, shown
from mlcb_torch.streams.table._settings import TableSettings

_BLOCK_ROWS, _BLOCK_INPUTS = 2048, 1 << 20
_ROWS_PER_MESSAGE = 1_000_000


class StoredRows:
    """Any batch of any pass can be had by its number, so a position is just a count."""

    def __init__(
        self,
        table: Table,
        scan: TableScan,
        rows: Iterable[TableRow],
        again: Iterable[TableRow],
        settings: TableSettings,
    ) -> None:
        self._table, self.scan, self._settings = table, scan, settings
        warmup = self._survey(rows)
        total = self.scan.rows
        held_count = min(round(settings.holdout * total), settings.max_holdout)
        held = permuted(np.arange(held_count), total, "holdout", settings.seed)
        for number in held.tolist():
            warmup.pop(number, None)
        self.schema = Schema(table, settings, self.scan, warmup, complete=True)
        width = self.schema.record_width
        self._training, self.held = RecordFile(width), RecordFile(width)
        self._store(again, warmup, held)
        self._report()
        self.training_rows = len(self._training)
        self._block_rows = min(_BLOCK_ROWS, _BLOCK_INPUTS // self.schema.features.width)
        self._block: tuple[tuple[int, int], tuple[np.ndarray, np.ndarray]] | None = None

    def batch(self, number: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        lap, within_pass = divmod(number, -(-self.training_rows // size))
        batches_per_block = max(1, self._block_rows // size)
        block, within_block = divmod(within_pass, batches_per_block)
        if self._block is None or self._block[0] != (lap, block):
            rows = batches_per_block * size
            positions = np.arange(block * rows, min((block + 1) * rows, len(self._training)))
            records = self._training.take(self._order(positions, lap))
            self._block = (lap, block), self.schema.examples(records)
        x, y = self._block[1]
        part = slice(within_block * size, (within_block + 1) * size)
        return x[part].copy(), y[part].copy()

    def _order(self, positions: np.ndarray, lap: int) -> np.ndarray:
        if not self._settings.shuffle:
            return positions
        # The warm-up is a random sample, stored first. The first pass serves it first, so that
        # no later row was seen before it is scored.
        first = 0 if lap else self._warmup_rows
        rest = positions >= first
        size, seed = len(self._training) - first, self._settings.seed
        positions[rest] = first + permuted(positions[rest] - first, size, "pass", lap, seed)
        return positions

    def _survey(self, rows: Iterable[TableRow]) -> dict[int, TableRow]:
        """Scan all rows, and keep those of the warm-up, in their order and by number."""
        settings = self._settings
        kept: list[tuple[int, TableRow]] = []
        kept_keys = np.empty(0, dtype=np.uint64)
        for chunk in chunks(rows):
            keys = np.arange(self.scan.rows, self.scan.rows + len(chunk), dtype=np.uint64)
            if settings.shuffle or settings.warmup_is_spread:
                keys = random_keys(keys, "warm-up", settings.seed)
            kept += enumerate(chunk, self.scan.rows)
            kept_keys = np.concatenate([kept_keys, keys])
            if len(kept) > 1.5 * settings.warmup:
                lowest = np.argsort(kept_keys, kind="stable")[: settings.warmup]
                kept, kept_keys = [kept[index] for index in lowest], kept_keys[lowest]
            self.scan.add(chunk)
            self._progress(len(chunk), self.scan.rows, "Surveyed")
        return dict(kept[i] for i in np.argsort(kept_keys, kind="stable")[: settings.warmup])

    def _store(
        self, rows: Iterable[TableRow], warmup: dict[int, TableRow], held: np.ndarray
    ) -> None:
        self._warmup_rows, stored = len(self.schema.warmup_records), np.empty(0, dtype=int)
        if self._settings.shuffle:
            self._training.append(self.schema.warmup_records)
            stored = np.array(list(warmup))
        again = TableScan(self._table, self._settings)
        for chunk in chunks(rows):
            numbers = np.arange(again.rows, again.rows + len(chunk))
            again.count(chunk)
            self._progress(len(chunk), again.rows, "Stored")
            records, good = self.schema.admit(chunk)
            is_held = np.isin(numbers, held)
            self.held.append(records[good & is_held])
            self._training.append(records[good & ~is_held & ~np.isin(numbers, stored)])
        if again.digest.digest() != self.scan.digest.digest():
            raise ValueError(f"{self._table.name} changed while it was read. Run on a copy of it.")
        if not len(self._training):
            raise ValueError(f"{self._table.name} has no good row to train on.")

    def _progress(self, new: int, rows: int, verb: str) -> None:
        if rows % _ROWS_PER_MESSAGE < new:
            log.info(f"{verb} {rows - rows % _ROWS_PER_MESSAGE:,} rows so far.")

    def _report(self) -> None:
        self.scan.flush()
        training, held, skipped = len(self._training), len(self.held), self.scan.skipped
        log.info(
            f"Read {training + held + skipped:,} rows: {training:,} to train on, "
            f"{held:,} held out, {skipped:,} skipped. Scaling and "
            f"categories come from {self._warmup_rows:,} training rows."
        )
        if not self.scan.tally.looks_sorted(self.schema.target.task):
            return
        sorted_by = f"{self._table.name} looks sorted by {shown(self.scan.tally.name)}"
        if self._settings.shuffle:
            log.info("%s. That does no harm, as all of it is shuffled.", sorted_by)
        else:
            log.warning("%s, so scores will mislead. Set `shuffle=true`.", sorted_by)
