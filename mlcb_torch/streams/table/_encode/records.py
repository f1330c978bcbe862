"""Single records to a model's inputs, and its outputs to answers in the user's own terms.

A record is read as `encode_rows` reads a JSON file of that one row, but without opening a table.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch.streams.table._encode.features import Features
from mlcb_torch.streams.table._encode.raw_texts import joined
from mlcb_torch.streams.table._encode.target_scale import TargetScale, decode_numbers
from mlcb_torch.streams.table._infer.cells import TextRules
from mlcb_torch.streams.table._infer.dates import order_evidence, parse_date, parse_time
from mlcb_torch.streams.table._infer.units import without_unit
from mlcb_torch.streams.table._numbers import decimal_evidence, parse_number
from mlcb_torch.streams.table._read.json_rows import cell_text, flattened
from mlcb_torch.streams.table._rows import fold, listed, shown

_LONGEST_MEASURE = 200
"""In characters. No longer text is tried as a number, a date or a time."""

Decoded = tuple[Any, dict[str, float] | None]
"""A class's name and each class's probability, or a number and None."""


class RecordCodec:
    """A `serving.Codec` for the `preprocessing` of a table or of texts."""

    def __init__(self, preprocessing: Mapping[str, Any]) -> None:
        if (kind := preprocessing.get("kind")) not in ("table", "text"):
            raise ValueError(f"Requests can be read for a table or for texts, not for {kind!r}.")
        columns, target = preprocessing["columns"], preprocessing["target"]
        self.fields = [column["name"] for column in columns]
        self._preprocessing, self._habits = preprocessing, preprocessing["habits"]
        self._version = preprocessing.get("edition", 1)
        self._rules = TextRules(frozenset(preprocessing["missing"]), preprocessing["match_case"])
        self._features = Features.from_description(columns) if kind == "table" else None
        self._readers = [self._reader(column["name"], column["kind"]) for column in columns]
        self._labels = target.get("labels")
        self._classes = {self._rules.key(name): n for n, name in enumerate(self._labels or ())}
        self._read_target = self._reader(target["name"], "category" if self._labels else "number")

    def inputs(self, records: Sequence[Mapping[str, Any]]) -> Tensor | list[str]:
        """Each record has some of the `fields`, with values of JSON's types."""
        rows = [self._values(record) for record in records]
        if self._features is None:
            return joined([np.array(cells, dtype=object) for cells in zip(*rows, strict=True)])
        inputs = np.zeros((len(rows), self._features.width), dtype=np.float32)
        for index, values in enumerate(rows):
            row, at = inputs[index], 0
            for column, value in zip(self._features.columns, values, strict=True):
                column.encode_one(value, row, at)
                at += column.width
        return torch.from_numpy(inputs)

    def target(self, label: Any) -> float:
        value = self._read_target(label)
        if value == "" or value != value:
            raise ValueError(f"{shown(cell_text(label))} means that the value is missing.")
        if self._labels is None:
            target = self._preprocessing["target"]
            return TargetScale(target["centre"], target["scale"]).encode(np.array([value])).item()
        if value not in self._classes:
            raise ValueError(
                f"{shown(cell_text(label))} is none of the classes {listed(self._labels)}. To add "
                "a class, start a new run on a history that has it."
            )
        return self._classes[value]

    def answers(self, outputs: np.ndarray) -> list[Decoded]:
        return decode_outputs(outputs, self._labels, self._preprocessing)

    def _values(self, record: Mapping[str, Any]) -> list[Any]:
        values = []
        try:
            for name, read in zip(self.fields, self._readers, strict=True):
                values.append(read(record.get(name)))
        except ValueError as error:
            raise ValueError(f"features.{name}: {error}") from None
        return values

    def _reader(self, name: str, kind: str) -> Callable[[Any], Any]:
        """From a JSON value to what `CellParser` gives for a cell of that kind."""
        rules = self._rules
        if kind == "raw_text":
            return lambda value: _text(value).strip()
        if kind == "text":
            return lambda value: text if rules.is_present(text := _text(value)) else ""
        if kind == "category":
            return lambda value: rules.key(_text(value))
        if kind != "number":
            return partial(self._measure, kind, parse_time if kind == "time" else self._date)
        unit = self._habits.get("units", {}).get(name, "")
        measure = partial(self._measure, kind, partial(self._number, unit))
        if unit or any(parse_number(word, ".") is not None for word in rules.missing):
            return measure
        return lambda v: v if type(v) in (float, int) and abs(v) < 1e300 else measure(v)

    def _measure(self, kind: str, parse: Callable[[str], float | None], value: Any) -> float:
        if not self._rules.is_measured(text := _text(value)):
            return math.nan
        if len(text) > _LONGEST_MEASURE or (measured := parse(text)) is None:
            raise ValueError(f"{shown(text)} is not a {kind}.")
        return measured if math.isfinite(measured) else math.nan

    def _number(self, unit: str, text: str) -> float | None:
        mark, doubtful = decimal_evidence([text := without_unit(text, unit)])
        if doubtful is not None and "," in text and not (mark := self._habits.get("decimal")):
            raise ValueError(f"{shown(text)} could be a fraction or thousands. Send a JSON number.")
        return parse_number(text, mark or ".")

    def _date(self, text: str) -> float | None:
        day_first, doubtful = order_evidence([text], self._version)
        if doubtful is not None and (day_first := self._habits.get("day_first")) is None:
            raise ValueError(f"{shown(text)} could be day or month first. Write it as 2024-01-31.")
        return parse_date(text, day_first, self._version)


def named_fields(record: Mapping[str, Any], fields: Sequence[str]) -> dict[str, Any]:
    """Those of `fields` that it has, in any letter case. {"a": {"b": 1}} has the field "a.b"."""
    found = {name: record[name] for name in fields if name in record}
    if len(found) < min(len(fields), len(record)) or any(type(v) is dict for v in record.values()):
        others = {str(name): value for name, value in record.items() if name not in found}
        spelled = {fold(name): value for name, value in flattened(others, "")}
        found |= {n: spelled[fold(n)] for n in fields if n not in found and fold(n) in spelled}
    return found


def decode_outputs(
    outputs: np.ndarray, labels: Sequence[str] | None, preprocessing: Mapping[str, Any]
) -> list[Decoded]:
    """For outputs of shape [rows, outputs]. `labels` is None for numbers."""
    if labels is None:
        return [(number, None) for number in decode_numbers(torch.tensor(outputs), preprocessing)]
    usual = preprocessing.get("target", {}).get("usual")
    return [_class_of(logits, labels, usual) for logits in outputs.tolist()]


def _class_of(
    logits: list[float], labels: Sequence[str], usual: Mapping[str, Any] | None
) -> Decoded:
    """The likeliest class. Beside a rare one, the usual class must pass a higher bar."""
    # One logit stands for two classes. A pipe's model has spare ones, for classes that never came.
    logits = ([0.0, *logits] if len(logits) == 1 else logits)[: len(labels)]
    top = max(logits)
    total = sum(weights := [math.exp(logit - top) for logit in logits])
    chances = {label: weight / total for label, weight in zip(labels, weights, strict=True)}
    if usual is not None:
        common = labels[usual["label"]]
        is_common = chances[common] > usual["above"]
        labels = [label for label in labels if (label == common) == is_common]
    return max(labels, key=chances.__getitem__), chances


def _text(value: Any) -> str:
    if isinstance(value, dict):
        raise ValueError("must be one value, not an object.")
    return cell_text(value)
