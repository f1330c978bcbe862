"""Measure what frozen weights, a shared backbone and parked experts save and cost."""

import argparse
import tempfile
from pathlib import Path

from experiments.large_pools import parking, sharing

_PARTS = {
    "sharing": sharing.table,
    "parking": parking.cost_table,
    "loss": parking.loss_table,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder:
            print(_PARTS[part](Path(folder)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
