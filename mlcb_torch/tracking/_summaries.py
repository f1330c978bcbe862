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


def hparams(step: int, settings: Mapping[str, Any], metric_tags: Iterable[str]) -> Event:
    """A row of the HParams tab. Naming the metrics keeps every expert's curves out of its table."""
    experiment = api_pb2.Experiment()
    start = plugin_data_pb2.SessionStartInfo()
    for place, (name, value) in enumerate(_flattened(settings)):
        if isinstance(value, bool):
            start.hparams[name].bool_value, kind = value, api_pb2.DATA_TYPE_BOOL
        elif isinstance(value, Real) and abs(float(value)) <= 2**53:
            start.hparams[name].number_value, kind = float(value), api_pb2.DATA_TYPE_FLOAT64
        else:
            words = "null" if value is None else encodable(str(value))
            start.hparams[name].string_value, kind = words, api_pb2.DATA_TYPE_STRING
        # The tab opens with the columns that are said to differ between runs.
        experiment.hparam_infos.add(name=name, type=kind, differs=place < _OPEN_COLUMNS)
    for tag in metric_tags:
        experiment.metric_infos.add().name.tag = tag
    event = Event(step=step)
    for part, content in (("experiment", experiment), ("session_start_info", start)):
        value = event.summary.value.add(tag=f"_hparams_/{part}")
        data = plugin_data_pb2.HParamsPluginData(**{part: content})
        value.metadata.plugin_data.plugin_name = "hparams"
        value.metadata.plugin_data.content = data.SerializeToString()
        value.tensor.dtype = DT_FLOAT
        value.tensor.tensor_shape.dim.add(size=0)
    return event


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield encodable(f"{prefix}{key}"), value


def _string(step: int, tag: str, plugin: str, content: bytes) -> Event:
    event = Event(step=step)
    metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=plugin))
    tensor = event.summary.value.add(tag=tag, metadata=metadata).tensor
    tensor.dtype = DT_STRING
    tensor.string_val.append(content)
    return event
