"""Opening a table for training, as a file or as a pipe."""

import os
from itertools import islice

from mlcb_torch.streams.table._piped import PipedRows, first_block_size
from mlcb_torch.streams.table._rows import Spelling
from mlcb_torch.streams.table._schema import Scan
from mlcb_torch.streams.table._settings import Settings
from mlcb_torch.streams.table._stored import StoredRows
from mlcb_torch.streams.table._table import Table


def open_feed(
    path: str | os.PathLike[str], spelling: Spelling, settings: Settings
) -> StoredRows | PipedRows:
    table = Table(path, spelling, [settings.target], head_rows=settings.warmup)
    scan = Scan(table, settings)
    rows = scan.examples(table.rows())
    if table.repeatable:
        try:
            again = scan.examples(table.rows(), report=False)
            return StoredRows(table, scan, rows, again, settings)
        finally:
            table.close()
    size = first_block_size(table, settings)
    first = list(islice(rows, size))
    if len(first) < size:  # All of it is here, so it can be treated as a file.
        return StoredRows(table, scan, first, first, settings)
    return PipedRows(table, scan, first, rows, settings)
