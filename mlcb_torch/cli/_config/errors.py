"""Any failure as a short message."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hydra.errors import HydraException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from mlcb_torch import AllExpertsFailedError
from mlcb_torch._common.interrupts import reraise_interrupt

_SELF_EXPLANATORY = (
    ValueError,
    OSError,
    ImportError,
    AllExpertsFailedError,
    HydraException,
    YAMLError,
)


class CommandError(ValueError):
    """Carries only its message, so that it can come back from a launcher's worker."""


def explain(error: BaseException) -> str:
    text = str(error).strip()
    if isinstance(error, OverrideParseException):
        return f"Cannot read the argument {error.override}. Write key=value; --help lists the keys."
    if isinstance(error, HydraException):
        text = text.split("Config search path:")[0].strip()
        if isinstance(error.__cause__, ConfigAttributeError | ConfigKeyError):
            return _unknown_override(text, error.__cause__)
    if isinstance(error, OmegaConfBaseException):
        return ": ".join(filter(None, (error.full_key, text.partition("\n")[0])))
    if isinstance(error, _SELF_EXPLANATORY) and text:
        return text
    return f"{type(error).__name__}: {text} (HYDRA_FULL_ERROR=1 shows where.)"


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Says which part of the configuration a failure belongs to."""
    try:
        yield
    except Exception as error:
        reraise_interrupt(error)
        raise CommandError(f"{subject}: {explain(error)}") from error


def suggestion(word: object, known: Iterable[object]) -> str:
    names = list(map(str, known))
    close = difflib.get_close_matches(str(word), names, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(names)}."


def _unknown_override(text: str, cause: BaseException) -> str:
    if not (found := re.search(r"Could not override '(.+)'", text)):
        return text
    # OmegaConf's error does not list the keys beside the unknown one, but its raiser holds them.
    node, frame = None, cause.__traceback__
    while frame is not None:
        node, frame = frame.tb_frame.f_locals.get("node", node), frame.tb_next
    keys = [key for key in getattr(node, "keys", list)() if not str(key).startswith("_")]
    hint = f" {suggestion(getattr(cause, 'key', ''), keys)}" if keys else ""
    return f"There is no key {found[1]}.{hint} A new key is added as +{found[1]}=VALUE."
