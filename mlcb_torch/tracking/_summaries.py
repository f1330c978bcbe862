"""Events in the forms that TensorBoard's tabs read."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import SummaryMetadata
from tensorboard.compat.proto.types_pb2 import DT_FLOAT, DT_STRING
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import api_pb2, plugin_data_pb2

from mlcb_torch._common.text import encodable

_OPEN_COLUMNS = 5
_TYPES = {
    bool: ("bool_value", api_pb2.DATA_TYPE_BOOL),
    float: ("number_value", api_pb2.DATA_TYPE_FLOAT64),
    str: ("string_value", api_pb2.DATA_TYPE_STRING),
}


def scalars(step: int, values: Iterable[tuple[str, float]]) -> Event:
    event = Event(step=step)
    add = event.summary.value.add
    for tag, value in values:
        add(tag=tag, simple_value=value)
    return event


def text(step: int, tag: str, markdown: str) -> Event:
    return _string(step, tag, "text", markdown.encode())


def layout(step: int, charts: layout_pb2.Layout) -> Event:
    return _string(step, "custom_scalars__config__", "custom_scalars", charts.SerializeToString())


def image(step: int, tag: str, png: bytes) -> Event:
    event = Event(step=step)
    picture = event.summary.value.add(tag=tag).image
    picture.width, picture.height = struct.unpack(">II", png[16:24])
    picture.colorspace, picture.encoded_image_string = 4, png
    return event


def hparams_row(step: int, settings: Mapping[str, Any]) -> Event:
    """A row of the HParams tab, for the run that it is written to."""
    start = plugin_data_pb2.SessionStartInfo()
    for name, value in _flattened(settings):
        setattr(start.hparams[name], _TYPES[type(value)][0], value)
    return _hparams(step, "session_start_info", start)


def hparams_columns(step: int, settings: Mapping[str, Any], metric_tags: Iterable[str]) -> Event:
    """Naming the tab's columns keeps every expert's curves out of its table."""
    experiment = api_pb2.Experiment()
    for place, (name, value) in enumerate(dict(_flattened(settings)).items()):
        # The tab opens with the columns that are said to differ between runs.
        differs = place < _OPEN_COLUMNS
        experiment.hparam_infos.add(name=name, type=_TYPES[type(value)][1], differs=differs)
    for tag in metric_tags:
        experiment.metric_infos.add().name.tag = tag
    return _hparams(step, "experiment", experiment)


def _hparams(step: int, part: str, content: Any) -> Event:
    event = Event(step=step)
    value = event.summary.value.add(tag=f"_hparams_/{part}")
    data = plugin_data_pb2.HParamsPluginData(**{part: content})
    value.metadata.plugin_data.plugin_name = "hparams"
    value.metadata.plugin_data.content = data.SerializeToString()
    value.tensor.dtype = DT_FLOAT
    value.tensor.tensor_shape.dim.add(size=0)
    return event


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        name = encodable(f"{prefix}{key}")
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}.")
        elif isinstance(value, bool):
            yield name, value
        elif isinstance(value, Real) and abs(float(value)) <= 2**53:
            yield name, float(value)
        else:
            yield name, "null" if value is None else encodable(str(value))


def _string(step: int, tag: str, plugin: str, content: bytes) -> Event:
    event = Event(step=step)
    metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=plugin))
    tensor = event.summary.value.add(tag=tag, metadata=metadata).tensor
    tensor.dtype = DT_STRING
    tensor.string_val.append(content)
    return event
