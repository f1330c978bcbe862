"""The command line, put into the form that Hydra needs."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from mlcb_torch.cli._shipped import SHIPPED

_NAMES = re.compile(
    r"stream|pool|experiment|resume|champion|serve\.token_file|hydra\.\w+\.dir"
    r"|stream\.(target|path|root|sheet)"
)
_LISTS_OF_NAMES = re.compile(
    r"stream\.(text|numeric|categorical|dates|free_text|ignore|missing|classes)"
)
"""These two match the keys whose values name a column, a file or the like, so are no numbers."""
_SIZES_LEFT_OPEN = "++sizes={{{}}}".format(
    ",".join(
        rf"{key}:'\${{sizes.{key}}}'" for key in ("input_shape", "features", "channels", "outputs")
    )
)
"""They are known only once the stream is open, so a resolved config still refers to them."""


def for_hydra(argv: Sequence[str]) -> tuple[Path, list[str]]:
    """The folder of configs to search first, and Hydra's arguments.

    Hydra searches `--config-dir` last, where a file named like a shipped one would silently lose.
    So the user's folder comes first, and `editions.searching` adds the shipped one.
    """
    parser = argparse.ArgumentParser("mlcb", add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--cfg", "-c")  # Or argparse would take it for a short "-cd".
    parser.add_argument("--package", "-p")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    known, rest = parser.parse_known_args(argv)
    _refuse_url_as_folder(rest)
    flags = {"--config-name": known.config_name, "--cfg": known.cfg, "--package": known.package}
    arguments = [f"{flag}={value}" for flag, value in flags.items() if value is not None]
    arguments += ["--multirun"] * known.multirun + ["--resolve"] * known.resolve
    arguments += [_quoted_if_needed(argument, known.multirun) for argument in rest]
    if known.resolve and known.cfg in ("job", "all"):
        arguments.append(_SIZES_LEFT_OPEN)
    if known.config_dir is None:
        return SHIPPED, arguments
    if not (own := known.config_dir.expanduser()).is_dir():
        raise ValueError(f"--config-dir must be a folder, but there is none at {own}.")
    return own.resolve(), arguments


def _refuse_url_as_folder(arguments: list[str]) -> None:
    """Hydra would make a local folder named like the URL's scheme."""
    for argument in arguments:
        key, _, value = argument.lstrip("+").partition("=")
        if key in ("hydra.run.dir", "hydra.sweep.dir") and "://" in value:
            raise ValueError(
                f"{key} must be a local folder, not the URL {value}, as checkpoints need locks and "
                "renames. Mount that storage, or copy the folder there afterwards."
            )


def _quoted_if_needed(argument: str, sweep: bool) -> str:
    """Hydra's grammar refuses bare text such as `flow [l/s]`, and reads the name 1.10 as 1.1."""
    key, equals, value = argument.partition("=")
    if argument.startswith("-") or not equals or value == "null":
        return argument
    is_list = value.startswith("[") and value.endswith("]")
    text = value[1:-1] if is_list else value
    items = [item.strip() for item in text.split(",")] if is_list or sweep else [text]
    bare = key.lstrip("+")
    are_names = bool(_LISTS_OF_NAMES.fullmatch(bare) or (_NAMES.fullmatch(bare) and not is_list))
    misread = [are_names and _changes_when_read(item) for item in items]
    if not any(misread) and _parsed(argument) is not None:
        return argument
    text = ",".join(
        quoted(item) if is_misread or _parsed(f"key={item}") is None else item
        for item, is_misread in zip(items, misread, strict=True)
    )
    return f"{key}=[{text}]" if is_list else f"{key}={text}"


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _changes_when_read(text: str) -> bool:
    override = _parsed(f"key={text}")
    value = "" if override is None else override.value()
    return isinstance(value, int | float | None) and str(value) != text


def _parsed(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        return None
