"""The error of what was served, beside that of River's models on the same requests and labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from river import compose, forest, linear_model, preprocessing, tree

from experiments.serving.data import HISTORY, Stream
from experiments.serving.server import serving

DELAYS = (1, 16, 256)
"""Labels come after each block of so many requests."""


def errors(stream: Stream) -> Iterator[list[str]]:
    yield ["`mlcb`", *(f"{served_error(stream, delay):.3f}" for delay in DELAYS)]
    yield ["`mlcb`, given no labels", *[f"{served_error(stream, None):.3f}"] * len(DELAYS)]
    for name, model in _river_models(stream).items():
        yield [name, *(f"{river_error(stream, model.clone(), delay):.3f}" for delay in DELAYS)]


def served_error(stream: Stream, delay: int | None, *overrides: str) -> float:
    """No label waits for company, so that the result does not depend on the machine's speed."""
    predictions = []
    with serving(stream, "serve.max_wait=0", *overrides) as server:
        for ids in _blocks(stream, delay or 1000):
            asked = [{"id": id, "features": stream.features[id]} for id in ids]
            predictions += [answer["prediction"] for answer in server.call("/predict", asked)]
            if delay is not None:
                server.call("/label", [{"id": id, "label": stream.labels[id]} for id in ids])
                server.wait_until_queued(0)
    return _error(stream, predictions)


def river_error(stream: Stream, model: Any, delay: int) -> float:
    """Its linear classifier needs true and false for classes."""
    classes = sorted(set(stream.labels)) if stream.has_classes else None
    targets = [label == classes[1] for label in stream.labels] if classes else stream.labels
    predictions = []
    for id in range(HISTORY):
        model.learn_one(stream.features[id], targets[id])
    for ids in _blocks(stream, delay):
        predictions += [model.predict_one(stream.features[id]) for id in ids]
        for id in ids:
            model.learn_one(stream.features[id], targets[id])
    return _error(stream, [classes[int(p)] for p in predictions] if classes else predictions)


def _river_models(stream: Stream) -> dict[str, Any]:
    """Each has its default settings."""
    words = [name for name, value in stream.features[0].items() if isinstance(value, str)]
    encoded = compose.Discard(*words) | preprocessing.StandardScaler()
    if words:
        encoded += compose.Select(*words) | preprocessing.OneHotEncoder(drop_zeros=True)
    kinds: tuple[Any, Any, Any] = (
        (
            linear_model.LogisticRegression,
            tree.HoeffdingAdaptiveTreeClassifier,
            forest.ARFClassifier,
        )
        if stream.has_classes
        else (
            linear_model.LinearRegression,
            tree.HoeffdingAdaptiveTreeRegressor,
            forest.ARFRegressor,
        )
    )
    models = {f"River's `{kinds[0].__name__}`": encoded.clone() | kinds[0]()}
    for kind in kinds[1:]:
        model = kind(nominal_attributes=words, seed=0)
        scaled = model if stream.has_classes else encoded.clone() | model  # For its linear leaves.
        models[f"River's `{kind.__name__}`"] = scaled
    return models


def _blocks(stream: Stream, size: int) -> Iterator[range]:
    end = len(stream.labels)
    return (range(start, min(start + size, end)) for start in range(HISTORY, end, size))


def _error(stream: Stream, predictions: list[Any]) -> float:
    """The share that is wrong, or the mean absolute error."""
    given, wanted = np.array(predictions), np.array(stream.labels[HISTORY:])
    return float(np.mean(given != wanted if stream.has_classes else np.abs(given - wanted)))
