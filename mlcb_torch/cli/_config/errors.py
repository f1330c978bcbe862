"""Any failure as a short message."""

import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager

from hydra.errors import HydraException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

import mlcb_torch
from mlcb_torch._common.interrupts import reraise_interrupt

_SELF_EXPLANATORY = (ValueError, OSError, ImportError, HydraException, YAMLError)


class CommandError(ValueError):
    """Carries only its message, so that it can come back from a launcher's worker."""


class JobFailed(BaseException):
    """Takes an error past Hydra, which would announce it with a line of its own."""

    def __init__(self, error: CommandError) -> None:
        self.error = error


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
    if isinstance(error, mlcb_torch.AllExpertsFailedError):  # Last, as it imports torch.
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


def check_keys(subject: str, settings: object, known: Collection[str]) -> None:
    if not isinstance(settings, Mapping):
        raise ValueError(f"{subject} must have the form key: value, got {settings!r}.")
    for key in settings:
        if key not in known:
            raise ValueError(f"{subject} has the unknown key {key}. {suggestion(key, known)}")


def _unknown_override(text: str, cause: OmegaConfBaseException) -> str:
    if not (found := re.search(r"Could not override '(.+)'", text)):
        return text
    beside = cause.parent_node if isinstance(cause.parent_node, Mapping) else ()
    keys = [key for key in beside if not str(key).startswith("_")]
    hint = f" {suggestion(cause.key, keys)}" if keys else ""
    return f"There is no key {found[1]}.{hint} A new key is added as +{found[1]}=VALUE."
