"""An exported model at work: from new rows or pictures to answers in the user's own terms."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlcb_torch.export import _inputs
from mlcb_torch.export._files import probe, read_description, read_weights
from mlcb_torch.export._layers import build_layers
from mlcb_torch.streams.table import decode_numbers, encode_rows

log = logging.getLogger("mlcb_torch")


class Prediction(NamedTuple):
    value: str | float | None
    """The class's name, or the number in the target's own units. None if there is a `problem`."""
    probabilities: dict[str, float] | None
    """By class. None for a number."""
    kept: dict[str, str]
    """The row's cells in the columns to `keep`. For a picture, its "file" within the folder."""
    problem: str | None = None
    """Where the row or picture is, and why it has no value."""


class BestModel:
    """What `load_best_model` returns: the `model`, its expert's `name`, and the class `labels`."""

    def __init__(self, model: nn.Module, description: Mapping[str, Any]) -> None:
        self.model = model
        self.name: str = description["name"]
        labels = description["labels"]
        self.labels: tuple[str, ...] | None = None if labels is None else tuple(labels)
        self._preprocessing = description["preprocessing"]

    def predict(
        self,
        data: str | os.PathLike[str] | Iterable[Mapping[str, Any]],
        *,
        keep: Sequence[str] = (),
        encoding: str | None = None,
        delimiter: str | None = None,
        header: int | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
    ) -> Iterator[Prediction]:
        """One prediction for each row or picture, in order, read and made a batch at a time.

        Args:
            data: A table's path ("-" for standard input), rows as dicts, a picture, or a folder
                of pictures.
            keep: Columns to copy to `Prediction.kept`, such as an id.
            encoding, delimiter, header, decimal, day_first: As for `TableStream`.
        """
        kind = self._preprocessing["kind"]
        file_format = {
            "encoding": encoding,
            "delimiter": delimiter,
            "header": header,
            "decimal": decimal,
            "day_first": day_first,
        }
        keep = [keep] if isinstance(keep, str) else keep
        if kind == "table":
            batches: Iterator[Any] = encode_rows(
                data, self._preprocessing, keep=keep, **file_format
            )
        elif kind != "image":
            raise ValueError(
                "This run learned from generated data, so it has no way to read a file. Call its "
                "model on tensors: mlcb_torch.export.load_best_model(RUN_DIR).model."
            )
        elif keep or {*file_format.values()} != {None} or not isinstance(data, str | os.PathLike):
            raise ValueError(
                "This run learned from pictures. Give their path, and no table options."
            )
        else:
            batches = _inputs.from_pictures(data, self._preprocessing)
        return (prediction for batch in batches for prediction in self._answers(batch))

    def _answers(self, batch: _inputs.Inputs) -> Iterator[Prediction]:
        with torch.no_grad():
            outputs = self.model(batch.x.to(next(self.model.parameters(), batch.x).device))
        values = self._decoded(outputs.cpu().double().reshape(len(batch.x), -1)).tolist()
        for row, kept, place, problem in zip(values, *batch[1:], strict=True):
            if not problem and not all(map(math.isfinite, row)):
                problem = f"{place}: the model's answer is not finite."
            if problem:
                yield Prediction(None, None, kept, problem)
            elif self.labels is None:
                yield Prediction(row[0], None, kept)
            else:
                chances = dict(zip(self.labels, row, strict=True))
                yield Prediction(self.labels[row.index(max(row))], chances, kept)

    def _decoded(self, outputs: Tensor) -> Tensor:
        if self.labels is None:
            numbers = decode_numbers(outputs, self._preprocessing)
            return torch.tensor(numbers, dtype=torch.float64)[:, None]
        if outputs.shape[1] == 1:  # One logit for two classes.
            outputs = torch.cat([torch.zeros_like(outputs), outputs], dim=1)
        # A pipe's model has spare outputs, for classes that never came.
        return outputs[:, : len(self.labels)].softmax(dim=1)


def load_best_model(run_dir: str | os.PathLike[str], model: nn.Module | None = None) -> BestModel:
    """Open a run's export. Nothing in the folder is run as code.

    Args:
        run_dir: Any folder with `best_model.pt` and `best_model.json`.
        model: A new instance of the best expert's network, to load the weights into. Not needed
            for a plain `nn.Sequential` of common layers, as the built-in networks are.
    """
    description = read_description(run_dir)
    weights, name = read_weights(run_dir, description), description["name"]
    rebuilt = model is None
    if model is None:
        if description["layers"] is None:
            raise ValueError(
                f"The network of {name!r} is not a plain stack of layers. Build it and pass it as "
                "model=."
            )
        model = build_layers(description["layers"])
    try:
        model.load_state_dict(weights, assign=rebuilt)
    except RuntimeError as error:
        raise ValueError(f"The weights of {name!r} do not fit this network. {error}") from None
    model.eval()
    if not rebuilt and not _answers_alike(model, description):
        log.warning(
            "%r answers differently than when it was exported. Has its code changed since?", name
        )
    return BestModel(model, description)


def _answers_alike(model: nn.Module, description: Mapping[str, Any]) -> bool:
    if (then := description["probe"]) is None:
        return True
    now = probe(model, tuple(description["input_shape"])) or []
    # Wide enough for another device's arithmetic.
    slack = 0.01 * max(map(abs, then)) + 1e-4
    return len(now) == len(then) and all(
        abs(a - b) <= slack for a, b in zip(now, then, strict=True)
    )
