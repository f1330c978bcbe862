"""Peak memory and CPU time of whole commands at ten times the rows. Needs a POSIX system."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

SIZES = (500, 50_000, 500_000)
"""The first shows what starting up costs."""
TRAIN = "-m mlcb_torch stream=table stream.target=y pool=tabular rounds=null batch_size=256"


def make_table(rows: int) -> pa.Table:
    """An id, ten numbers, a category, a date and a noisy function of some of them."""
    rng = np.random.default_rng(0)
    x, group = rng.uniform(size=(10, rows)).round(4), rng.choice(list("abcdefgh"), rows)
    y = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 5 * x[3] * (group == "a")
    columns = {f"x{index}": values for index, values in enumerate(x)}
    day = np.datetime64("2020-01-01") + rng.integers(900, size=rows)
    target = (y + rng.normal(size=rows)).round(3)
    return pa.table({"id": np.arange(rows), **columns, "group": group, "day": day, "y": target})


def measure(arguments: str, folder: Path, piped: str | None) -> tuple[float, float]:
    """Megabytes and CPU seconds."""
    with ExitStack() as stack:
        source = None
        if piped:
            cat = subprocess.Popen(["cat", piped], cwd=folder, stdout=subprocess.PIPE)
            source = stack.enter_context(cat).stdout
        log = stack.enter_context((folder / "log").open("w"))
        command = [sys.executable, *arguments.split()]
        process = subprocess.Popen(command, cwd=folder, stdin=source, stdout=log, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise RuntimeError((folder / "log").read_text())
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return usage.ru_maxrss / unit, usage.ru_utime + usage.ru_stime


def main() -> None:
    cases = {
        "`mlcb`, CSV": TRAIN + " stream.path={0}.csv hydra.run.dir=csv{0}",
        "`mlcb`, Parquet": TRAIN + " stream.path={0}.parquet",
        "`mlcb`, CSV from a pipe": TRAIN + " stream.path=-",
        "`mlcb-predict`, CSV": "-m mlcb_torch.cli.predict csv500 {0}.csv -o out.csv",
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for rows in SIZES:
            csv.write_csv(table := make_table(rows), folder / f"{rows}.csv")
            parquet.write_table(table, folder / f"{rows}.parquet")
        print("| | Peak MB | Ratio | CPU seconds | Start-up |")
        print("|---|---|---|---|---|")
        for title, command in cases.items():
            (_, start), (small, brief), (large, long) = (
                measure(command.format(rows), folder, f"{rows}.csv" if "pipe" in title else None)
                for rows in SIZES
            )
            print(
                f"| {title} | {small:.0f} → {large:.0f} | {large / small:.2f} | {brief:.1f} → "
                f"{long:.1f} | {start:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
