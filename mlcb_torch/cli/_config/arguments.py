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


_SIZES_LEFT_OPEN = "++sizes={{{}}}".format(
    ",".join(
        rf"{key}:'\${{sizes.{key}}}'" for key in ("input_shape", "features", "channels", "outputs")
    )
)
"""They are known only once the stream is open, so a resolved config still refers to them."""


def for_hydra(argv: Sequence[str]) -> tuple[Path, list[str]]:
    """The folder of configs to search first, and Hydra's arguments.

    Hydra searches `--config-dir` last, where a file named like a shipped one would silently lose.
    So the user's folder and the shipped one change places.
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
    return own.resolve(), [f"--config-dir={SHIPPED}", *arguments]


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
