"""A stream's messages name its arguments. On the command line these are the keys `stream.NAME`."""

import logging
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import DictConfig

from mlcb_torch import streams
from mlcb_torch._common.text import with_options
from mlcb_torch.cli._config.errors import CommandError, explain
from mlcb_torch.cli._config.settings import plain
from mlcb_torch.cli._config.specs import parameters_of

_STREAMS = Path(streams.__file__).parent
_TOP_LEVEL = ("batch_size", "seed", "passes", "rounds")

log = logging.getLogger("mlcb_torch")


@contextmanager
def naming_stream_keys(config: DictConfig) -> Iterator[None]:
    """Rewrites what streams log or raise. Other code has its own meaning for backticks."""

    def rewrite(record: logging.LogRecord) -> bool:
        if _is_in_streams(record.pathname):
            record.msg, record.args = with_options(record.getMessage(), _keys(config)), None
        return True

    log.addFilter(rewrite)
    try:
        yield
    except Exception as error:
        if _passed_through_streams(error):
            raise CommandError(with_options(explain(error), _keys(config))) from error
        raise
    finally:
        log.removeFilter(rewrite)


def _keys(config: DictConfig) -> Mapping[str, str]:
    names = list(spec := plain(config, "stream"))
    with suppress(ValueError):
        names += parameters_of(spec["_target_"])
    return {name: f"stream.{name}" for name in names} | {name: name for name in _TOP_LEVEL}


def _passed_through_streams(error: BaseException) -> bool:
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__))
    if any(map(_is_in_streams, files)):
        return True
    return error.__cause__ is not None and _passed_through_streams(error.__cause__)


def _is_in_streams(file: str) -> bool:
    return Path(file).is_relative_to(_STREAMS)
