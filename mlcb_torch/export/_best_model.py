"""An exported model at work: from new rows or pictures to answers in the user's own terms."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._storage.export import read_description, read_weights
from mlcb_torch.export import _inputs
from mlcb_torch.export._architecture import build_architecture
from mlcb_torch.export._likeness import difference, outputs_of, plain_name, renamed
from mlcb_torch.streams.table._encode.new_rows import EncodedRows, encode_rows
from mlcb_torch.streams.table._encode.records import decode_outputs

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
        **file_format: Any,
    ) -> Iterator[Prediction]:
        """One prediction for each row or picture, in order, read and made a batch at a time.

        Args:
            data: A table's path ("-" for standard input), rows as dicts, a picture, or a folder
                of pictures.
            keep: Columns to copy to `Prediction.kept`, such as an id.
            file_format: How a table is written, as for `TableStream`: `encoding`, `delimiter`,
                `header`, `decimal`, `day_first` and the like.
        """
        kind = self._preprocessing["kind"]
        file_format = {name: value for name, value in file_format.items() if value is not None}
        keep = [keep] if isinstance(keep, str) else keep
        if kind in ("table", "text"):
            batches = encode_rows(data, self._preprocessing, keep=keep, **file_format)
        elif kind != "image":
            raise ValueError(
                "This run learned from generated data or from your own code, so it has no way to "
                "read a file. Call its model: mlcb_torch.export.load_best_model(RUN_DIR).model."
            )
        elif keep or file_format or not isinstance(data, str | os.PathLike):
            raise ValueError(
                "This run learned from pictures. Give their path, and no table options."
            )
        else:
            batches = _inputs.from_pictures(data, self._preprocessing)
        return (prediction for batch in batches for prediction in self._answers(batch))

    def _answers(self, batch: EncodedRows) -> Iterator[Prediction]:
        outputs = outputs_of(self.model, batch.x).cpu().double().reshape(len(batch.x), -1)
        answers = decode_outputs(outputs.numpy(), self.labels, self._preprocessing)
        for (value, chances), kept, place, problem in zip(answers, *batch[1:], strict=True):
            numbers: Any = [value] if chances is None else chances.values()
            if not problem and not all(map(math.isfinite, numbers)):
                problem = f"{place}: the model's answer is not finite."
            yield (
                Prediction(None, None, kept, problem)
                if problem
                else Prediction(value, chances, kept)
            )


def load_best_model(run_dir: str | os.PathLike[str], model: nn.Module | None = None) -> BestModel:
    """Open a run's export. Nothing in the folder is run as code.

    Args:
        run_dir: Any folder with `best_model.pt` and `best_model.json`.
        model: A new instance of the best expert's network, to load the weights into. Not needed
            for the built-in and the pretrained networks, or any `nn.Sequential` of common layers.
    """
    description = read_description(run_dir)
    weights, name = read_weights(run_dir, description), description["name"]
    is_given = model is not None
    if model is None and (model := _built(description)) is None:
        raise ValueError(
            f"The export does not describe the network of {name!r}, which has code of its own. "
            "Build it and pass it as model=."
        )
    own_names = {plain_name(key): key for key in model.state_dict()}
    weights = renamed(weights, lambda key: own_names.get(plain_name(key), key))
    try:
        model.load_state_dict(weights, assign=not is_given)
    except RuntimeError as error:
        raise ValueError(f"The weights of {name!r} do not fit this network. {error}") from None
    # Through training mode, as a model may compute something from its weights when it leaves it.
    if unlike := difference(model.train().eval(), description):
        log.warning("%r %s", name, unlike)
    return BestModel(model, description)


def _built(description: Mapping[str, Any]) -> nn.Module | None:
    try:
        return build_architecture(description)
    except ImportError:
        raise
    except Exception as error:  # Each library refuses a damaged description in its own way.
        reraise_interrupt(error)
        problem = f"The network of {description['name']!r} cannot be built as described"
        raise ValueError(f"{problem}: {error}") from error
