"""The `mlcb` command. `--version` and `--help` are answered without importing Hydra or torch."""

import signal
import sys
import textwrap
from collections.abc import Sequence

from mlcb_torch.cli._shipped import SHIPPED

__all__ = ["main"]

_GROUPS = ("stream", "pool", "scheduler", "scheduler/bound", "experiment")
_FLAGS = """\
  --help             with overrides: their keys, as in mlcb stream=table --help
  --cfg job          print the configuration, and run nothing
  --config-dir DIR   search this folder for config files first
  -m                 run a sweep, as in mlcb -m seed=0,1,2
  --hydra-help       Hydra's other flags
  --version"""


def main(argv: Sequence[str] | None = None) -> None:
    """Run with these arguments, or the process's. A failure ends in `SystemExit`."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        if "--version" in argv:  # Hydra would answer with its own.
            print(_versions())
        elif argv in (["--help"], ["-h"]):
            print(_help())
        else:
            from mlcb_torch.cli._launch import launch

            launch(argv)
    except KeyboardInterrupt:
        print("mlcb: interrupted.", file=sys.stderr)
        raise SystemExit(128 + signal.SIGINT) from None


def _versions() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        own = version("mlcb-torch")
    except PackageNotFoundError:
        own = "(not installed)"
    return f"mlcb-torch {own} (torch {version('torch')}, Hydra {version('hydra-core')})"


def _help() -> str:
    """The keys are shown as config.yaml has them, since its comments explain them."""
    import yaml

    text = (SHIPPED / "config.yaml").read_text("utf-8")
    keys = text.partition("\n\n")[2].partition("\nhydra:")[0]
    lines = [yaml.safe_load(text)["hydra"]["help"]["header"], "Groups, chosen as group=name:"]
    for group in _GROUPS:
        names = ", ".join(sorted(path.stem for path in (SHIPPED / group).glob("*.yaml")))
        lines += textwrap.wrap(f"  {group}: {names}", 100, subsequent_indent="    ")
    lines += ["\nKeys, set as key=value:", textwrap.indent(keys, "  "), "Flags:", _FLAGS]
    return "\n".join(lines)
