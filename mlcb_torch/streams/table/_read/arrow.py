"""Parquet and Feather, a batch at a time. Values become the text that a clean CSV file has."""

from collections.abc import Iterator
from typing import IO, Any

from mlcb_torch.streams.table._read.json_rows import cell_text
from mlcb_torch.streams.table._rows import TableRow, column_names

PARQUET, FEATHER, ARROW_STREAM = b"PAR1\x15", b"ARROW1", b"\xff\xff\xff\xff"
_BATCH_ROWS, _BATCH_CELLS = 4096, 50_000


def read_arrow(file: IO[bytes], magic: bytes) -> tuple[list[str], Iterator[TableRow], list[str]]:
    """The column names, the rows, and the columns that pandas has stored its index in."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def flat(table: Any) -> Any:
        while any(pa.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return table

    def texts(column: Any) -> list[str]:
        try:
            return column.cast(pa.string()).fill_null("").to_pylist()
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            return [cell_text(value) for value in column.to_pylist()]

    def batches(size: int) -> Iterator[Any]:
        if magic == PARQUET:
            yield from reader.iter_batches(size, use_threads=False)
            return
        stored = (
            map(reader.get_batch, range(reader.num_record_batches)) if magic == FEATHER else reader
        )
        for batch in stored:
            yield from (batch.slice(start, size) for start in range(0, len(batch), size))

    def rows() -> Iterator[TableRow]:
        number = 0
        try:
            for batch in batches(max(1, min(_BATCH_ROWS, _BATCH_CELLS // len(names)))):
                columns = flat(pa.Table.from_batches([batch])).columns
                for cells in zip(*map(texts, columns), strict=True):
                    number += 1
                    yield TableRow(number, cells)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"The {kind} data after row {number} is damaged: {error}") from None

    kind = "Parquet" if magic == PARQUET else "Arrow"
    try:
        if magic == PARQUET:
            # With a buffer size, a column is read page by page, not a whole row group at once.
            reader = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        else:
            reader = (pa.ipc.open_file if magic == FEATHER else pa.ipc.open_stream)(file)
        schema = reader.schema_arrow if magic == PARQUET else reader.schema
        names = column_names(flat(pa.Table.from_batches([], schema)).column_names)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The {kind} file is damaged or cut short: {error}") from None
    if not names:
        raise ValueError("It has no columns.")
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    return names, rows(), [name for name in index if name in names]
