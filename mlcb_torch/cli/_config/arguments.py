"""The command line, put into the form that Hydra needs."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel has the configs inside the package, a checkout beside it.
SHIPPED = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def for_hydra(argv: Sequence[str]) -> tuple[Path, list[str]]:
    """The folder of configs to search first, and Hydra's arguments.

    Hydra searches `--config-dir` last, where a file named like a shipped one would silently lose.
    So the user's folder and the shipped one change places.
    """
    parser = argparse.ArgumentParser("mlcb", add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--cfg", "-c")  # Or argparse would take it for a short "-cd".
    parser.add_argument("--multirun", "-m", action="store_true")
    known, rest = parser.parse_known_args(argv)
    flags = {"--config-name": known.config_name, "--cfg": known.cfg}
    arguments = [f"{flag}={value}" for flag, value in flags.items() if value is not None]
    arguments += ["--multirun"] * known.multirun
    arguments += [_quoted_if_needed(argument, known.multirun) for argument in rest]
    if known.config_dir is None:
        return SHIPPED, arguments
    if not (own := known.config_dir.expanduser()).is_dir():
        raise ValueError(f"--config-dir must be a folder, but there is none at {own}.")
    return own.resolve(), [f"--config-dir={SHIPPED}", *arguments]


def _quoted_if_needed(argument: str, sweep: bool) -> str:
    """Hydra's grammar refuses bare values such as `größe` or `flow [l/s]`. They are text."""
    key, equals, value = argument.partition("=")
    if argument.startswith("-") or not equals or _parses(argument):
        return argument
    if value.startswith("[") and value.endswith("]"):
        return f"{key}=[{_quoted_items(value[1:-1])}]"
    return f"{key}={_quoted_items(value) if sweep else quoted(value)}"


def _quoted_items(items: str) -> str:
    stripped = (item.strip() for item in items.split(","))
    return ",".join(item if _parses(f"key={item}") else quoted(item) for item in stripped)


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True
