"""JSON Lines and JSON arrays. Values become the text that a clean CSV file would have."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from mlcb_torch.streams.table._read.lines import Line, encoding_problem
from mlcb_torch.streams.table._rows import (
    Request,
    TableRow,
    Warn,
    check_width,
    column_names,
    fold,
    listed,
)

MAX_DOCUMENT = 100_000_000
COMMENT = re.compile(r"\s*(#|//|$)")
_MOST_NEW_KEYS = 3
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)

_Record = tuple[int, dict[str, str] | str]
"""A line's or record's number, and its fields or what is wrong with it."""


def read_json_lines(
    lines: Iterator[Line], request: Request, warn: Warn
) -> tuple[list[str], Iterator[TableRow]]:
    records = ((number, _line_fields(text)) for number, text in lines if not COMMENT.match(text))
    return _table(records, "Line", request, warn)


def read_json_document(
    text: str, first_line: int, request: Request, warn: Warn
) -> tuple[list[str], Iterator[TableRow]]:
    """An array of objects, an object that holds one, or objects that span several lines."""
    if len(text) > MAX_DOCUMENT:
        raise ValueError(
            f"It is JSON of over {MAX_DOCUMENT // 10**6} MB, the limit for an array. Turn it into "
            "JSON Lines, which may be of any size, as jq -c '.[]' does."
        )
    if problem := encoding_problem(text):
        raise ValueError(f"It cannot be read: {problem}.")
    items = [
        item for value in _values(text, first_line) for item in _items(value, request.expected)
    ]
    if not items:
        raise ValueError("It is an empty JSON array.")
    not_object = "a JSON table needs an object for each row, with the column names as keys"
    records = (_fields(item) if isinstance(item, dict) else not_object for item in items)
    return _table(enumerate(records, 1), "Record", request, warn)


def _values(text: str, first_line: int) -> Iterator[Any]:
    position = 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        try:
            value, position = _DECODER.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            place = f"line {first_line + error.lineno - 1}, character {error.colno}"
            raise ValueError(f"Its JSON is broken or cut short at {place}: {error.msg}.") from None
        except RecursionError:
            raise ValueError("Its JSON is nested too deeply.") from None
        yield value


def _items(value: Any, expected: Sequence[str]) -> list[Any]:
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    wanted, keys = set(map(fold, expected)), set(map(fold, value))
    is_nested = all(isinstance(inner, dict | list) for inner in value.values())
    if is_nested and (wanted & keys or {"columns", "data"} <= keys):
        raise ValueError(
            "It is JSON that lists whole columns. Save one object for each row, as "
            "orient='records' does in pandas."
        )
    fields = dict(flattened(value, ""))
    tables = [v for v in fields.values() if v and isinstance(v, list) and isinstance(v[0], dict)]
    if tables and not wanted & set(map(fold, fields)):
        return max(tables, key=len)
    return [value]


def _table(
    records: Iterator[_Record], unit: str, request: Request, warn: Warn
) -> tuple[list[str], Iterator[TableRow]]:
    """The columns are the keys of the first rows and, if those may lack some, the expected ones."""
    head = list(islice(records, request.head_rows))
    found: dict[str, None] = {}
    for _, fields in head:
        if isinstance(fields, dict):
            found.update(dict.fromkeys(fields))
            check_width(len(found))
    if not found:
        raise ValueError(f"{unit} {head[0][0]}: {head[0][1] or 'it has no keys'}.")
    folded = set(map(fold, found))
    absent = [name for name in request.expected if fold(name) not in folded]
    if request.names_known and 0 < len(absent) < len(request.expected):
        warn(f"The first rows have no key {listed(absent)}. Where it is absent, it is missing.")
        found.update(dict.fromkeys(absent))
    return column_names(list(found)), _rows(chain(head, records), list(found), warn)


def _rows(records: Iterator[_Record], keys: list[str], warn: Warn) -> Iterator[TableRow]:
    known, mentions = set(keys), 0
    folded = {fold(key): key for key in keys}
    for number, fields in records:
        if isinstance(fields, str):
            yield TableRow(number, (), fields)
            continue
        new = []
        for key in sorted(fields.keys() - known):
            if fold(key) in folded:
                fields.setdefault(folded[fold(key)], fields[key])
            else:
                new.append(key)
        if new and mentions < _MOST_NEW_KEYS:
            mentions += 1
            known.update(new)
            warn(f"Keys that the first rows lack are not used, such as {listed(new)}.")
        yield TableRow(number, [fields.get(key, "") for key in keys])


def is_record(line: str) -> bool:
    return line.lstrip().startswith('{"') and isinstance(_line_fields(line), dict)


def _line_fields(text: str) -> dict[str, str] | str:
    if problem := encoding_problem(text):
        return problem
    try:
        record = _DECODER.decode(text)
        if isinstance(record, dict):
            return _fields(record)
        detail = "something else"
    except (ValueError, RecursionError) as error:
        detail = getattr(error, "msg", "nested too deeply")
    return f"JSON Lines needs one whole object on each line ({detail})"


def _fields(record: dict[str, Any]) -> dict[str, str] | str:
    try:
        return {key: cell_text(value) for key, value in flattened(record, "")}
    except RecursionError:
        return "it is nested too deeply"


def flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which no file can hold.
        return value if value.isascii() else value.encode(errors="replace").decode()
    return "" if value is None else json.dumps(value, default=str)
