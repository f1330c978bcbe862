"""`pool=tabular` on real tables, tested on rows that the run never reads. Needs `.[bench]`."""

import io
import logging
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from mlcb_torch.cli.main import main as mlcb
from mlcb_torch.export import load_best_model

TABLES = {
    "Grunfeld investment": ("statsmodels", "grunfeld/grunfeld.csv", "invest"),
    "Chick weights": ("river", "chick-weights.csv", "weight"),
    "1996 US election study": ("statsmodels", "anes96/anes96.csv", "vote"),
    "Phishing websites": ("river", "phishing.csv.gz", "is_phishing"),
    "Image segmentation": ("river", "segment.csv.zip", "category"),
    "RAND health insurance": ("statsmodels", "randhie/randhie.csv", "mdvis"),
    "Shuttle": ("river", "shuttle.csv.gz", "anomaly"),
}
LENGTHS = ("rounds=null", "rounds=300")
SEEDS = range(3)


def errors(table: pd.DataFrame, target: str, seed: int, overrides: list[str]) -> list[float]:
    """Of a constant, of least squares, and of a run of each length."""
    test = table.sample(frac=0.25, random_state=seed)
    train = table.drop(test.index)
    train.to_csv("train.csv", index=False)
    test.drop(columns=target).to_csv("test.csv", index=False)
    guesses = []
    for length in LENGTHS:
        settings = ["stream=table", "stream.path=train.csv", f"stream.target={target}", length]
        settings += ["pool=tabular", f"seed={seed}", "progress=false", *overrides]
        with tempfile.TemporaryDirectory(dir=".") as run, redirect_stdout(io.StringIO()):
            mlcb([*settings, f"hydra.run.dir={Path(run).name}"])
            best = load_best_model(run)
        guesses.append(np.array([answer.value for answer in best.predict("test.csv")]))
    x = pd.get_dummies(table.drop(columns=target)).assign(constant=1).astype(float)
    y = table[[target]] if best.labels is None else pd.get_dummies(table[target].astype(str))
    known = y.loc[train.index].to_numpy(float)
    line = x.loc[test.index].to_numpy() @ np.linalg.lstsq(x.loc[train.index], known, rcond=None)[0]
    constant, truth = known.mean(axis=0), test[target].to_numpy()
    if best.labels is None:
        return [np.sqrt(np.mean((g - truth) ** 2)) for g in (constant, line[:, 0], *guesses)]
    simple = (y.columns[constant.argmax()], y.columns[line.argmax(axis=1)].to_numpy())
    return [100 * np.mean(guess != truth.astype(str)) for guess in (*simple, *guesses)]


def main() -> None:
    logging.disable(logging.WARNING)
    print("| Table | Rows | Constant | Least squares | One pass | `rounds=300` |")
    print("|---|---|---|---|---|---|")
    for title, (package, file, target) in TABLES.items():
        table = pd.read_csv(str(files(package) / "datasets" / file), sep=None, engine="python")
        table.columns = [name.strip("'") for name in table.columns]
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            means = np.mean([errors(table, target, seed, sys.argv[1:]) for seed in SEEDS], axis=0)
        figures = " | ".join(f"{mean:.2f}" for mean in means)
        print(f"| {title} | {len(table):,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
