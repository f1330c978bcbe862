"""The exported winner beside boosted trees, on rows that the run never reads.

python -m experiments.tables.quality [--only WORD ...] [--seed N] [OVERRIDE ...]
"""

import argparse
import io
import json
import logging
import tempfile
import time
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np

from experiments.tables.catalogue import CHOSEN_ON, REPORTED_ON, Table
from mlcb_torch.cli.main import main as mlcb
from mlcb_torch.export import load_best_model

_COLUMNS = "Table|Rows|Error|Constant|Trees|Ours|Against the trees|Winner|Rounds|CPU seconds"


def measure(table: Table, seed: int, overrides: list[str]) -> list[str]:
    train, test = table.split(seed)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        train.to_csv("train.csv", index=False)
        test.drop(columns=table.target).to_csv("test.csv", index=False)
        command = ["stream=table", "stream.path=train.csv", f"stream.target={table.target}"]
        command += [f"seed={seed}", "progress=false", "hydra.run.dir=run", *overrides]
        start = time.process_time()
        mlcb(command)
        seconds = time.process_time() - start
        guesses = np.array([answer.value for answer in load_best_model("run").predict("test.csv")])
        summary = json.loads(Path("run/summary.json").read_text())
    constant, trees, ours = (
        table.error(each, test)
        for each in (table.constant(train), table.trees(train, test), guesses)
    )
    return [
        f"{len(train):,}",
        "RMSE" if table.is_number else "% wrong",
        *(
            f"{error:,.0f}" if error >= 100 else f"{error:#.3g}"
            for error in (constant, trees, ours)
        ),
        f"{ours / trees - 1:+.0%}" if table.is_number else f"{ours - trees:+.1f} points",
        f"`{summary['best']}`",
        f"{summary['rounds']:,}",
        f"{seconds:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="for mlcb")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the tables' titles")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print("|", _COLUMNS.replace("|", " | "), "|\n" + "|---" * len(_COLUMNS.split("|")) + "|")
    for title, table in (CHOSEN_ON | REPORTED_ON).items():
        if any(word in title for word in options.only):
            cells = [title, *measure(table, options.seed, options.overrides)]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
