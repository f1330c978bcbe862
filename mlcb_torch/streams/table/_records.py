"""JSON Lines and Parquet. Values become the text that a clean CSV file would have."""

import json
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from mlcb_torch.streams.table._bytes import Line, encoding_problem
from mlcb_torch.streams.table._rows import TableRow, check_width, column_names, fold, shown

_BATCH_CELLS = 50_000
_Record = tuple[int, dict[str, str] | str]
"""A line's number, and its fields or what is wrong with it."""


def read_json_lines(
    lines: Iterator[Line], head_rows: int, optional: Sequence[str], warn: Callable[[str], None]
) -> tuple[list[str], Iterator[TableRow]]:
    """The columns are the keys of the first `head_rows` lines, and the `optional` ones."""
    records = ((number, _fields(text)) for number, text in lines if text.strip())
    head = list(islice(records, head_rows))
    found: dict[str, None] = {}
    for _, fields in head:
        if isinstance(fields, dict):
            found.update(dict.fromkeys(fields))
            check_width(len(found))
    if not found:
        raise ValueError(f"Line {head[0][0]}: {head[0][1] or 'it has no keys'}.")
    folded = set(map(fold, found))
    absent = [name for name in optional if fold(name) not in folded]
    if len(absent) < len(optional):
        for name in absent:
            warn(f"The first rows have no key {shown(name)}. Where it is absent, it is missing.")
        found.update(dict.fromkeys(absent))
    return column_names(list(found)), _json_rows(chain(head, records), list(found), warn)


def _json_rows(
    records: Iterator[_Record], keys: list[str], warn: Callable[[str], None]
) -> Iterator[TableRow]:
    known = set(keys)
    folded = {fold(key): key for key in keys}
    for number, fields in records:
        if isinstance(fields, str):
            yield TableRow(number, (), fields)
            continue
        for key in sorted(fields.keys() - known):
            if fold(key) in folded:
                fields.setdefault(folded[fold(key)], fields[key])
            else:
                warn(f"The key {shown(key)} is not in the first rows, so it is not used.")
        yield TableRow(number, [fields.get(key, "") for key in keys])


_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def _fields(text: str) -> dict[str, str] | str:
    if problem := encoding_problem(text):
        return problem
    try:
        record = _DECODER.decode(text)
        if isinstance(record, dict):
            return dict(_flattened(record, ""))
        detail = "something else"
    except (ValueError, RecursionError) as error:
        detail = getattr(error, "msg", "nested too deeply")
    return f"JSON Lines needs one whole object on each line ({detail})"


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which no file can hold.
        return value if value.isascii() else value.encode(errors="replace").decode()
    return "" if value is None else json.dumps(value, default=str)


def read_parquet(file: Any) -> tuple[list[str], Iterator[TableRow]]:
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
            return [_text(value) for value in column.to_pylist()]

    def rows() -> Iterator[TableRow]:
        number = 0
        size = max(1, min(4096, _BATCH_CELLS // len(names)))
        try:
            for batch in parquet.iter_batches(size, use_threads=False):
                columns = flat(pa.Table.from_batches([batch])).columns
                for cells in zip(*map(texts, columns), strict=True):
                    number += 1
                    yield TableRow(number, cells)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"The Parquet data after row {number} is damaged: {error}") from None

    try:
        # With a buffer size, a column is read page by page instead of a whole row group at once.
        parquet = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        schema = parquet.schema_arrow
        names = column_names(flat(pa.Table.from_batches([], schema)).column_names)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short: {error}") from None
    return names, rows()
