"""Multiple play: how good the M experts in training are, for M-LCB and CombUCB1."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import _study
from experiments.paper._game import POINTS, kept_rounds, play, power_law
from experiments.paper._study import DEFAULT, GUARANTEED, LETTER, SCALED, Arrays, Rule, Study
from mlcb_torch import MLCB
from mlcb_torch.schedulers import CombUCB1

BUDGET, ALPHA = 3, 0.75
OPTIMA = np.linspace(0.05, 0.5, 10)
LAGS = {
    "Fixed arms": np.zeros(10),
    "All learn alike": np.full(10, 0.5),
    "The best learn slowest": np.linspace(0.9, 0, 10),
}
"""Each expert's regret is its lag times n^α."""
RULES: dict[str, Rule] = {
    LETTER: lambda seed, rounds: MLCB.paper(),
    SCALED: lambda seed, rounds: MLCB.paper(scale=0.3),
    GUARANTEED: lambda seed, rounds: MLCB.guaranteed(),
    DEFAULT: lambda seed, rounds: MLCB(),
    "CombUCB1": lambda seed, rounds: CombUCB1(),
    "CombUCB1, scale 0.3": lambda seed, rounds: CombUCB1(scale=0.3),
}
Results = dict[tuple[str, str], Arrays]


def run(pool: str, rule: str, rounds: int, seed: int) -> Arrays:
    rng = np.random.default_rng(seed)
    learners = [
        power_law(OPTIMA.item(k), LAGS[pool].item(k), ALPHA, own)
        for k, own in zip(rng.permutation(len(OPTIMA)), rng.spawn(len(OPTIMA)), strict=True)
    ]
    return play(RULES[rule](seed, rounds), learners, BUDGET, rounds)


def report(study: Study, results: Results) -> None:
    def cell(runs: Arrays) -> str:
        regret, late = runs["top_regret"], slice(POINTS // 2, None)
        growth = _study.exponent(kept_rounds(study.rounds)[late], regret.mean(axis=0)[late])
        return f"{_study.mean_and_spread(regret[:, -1])} ({growth:.2f})"

    rows = ([rule, *(cell(results[pool, rule]) for pool in LAGS)] for rule in RULES)
    _study.print_table(["Top-M regret (growth)", *LAGS], rows)
    share = max(results[pool, LETTER]["top_share_of_bound"].max() for pool in LAGS)
    print(f"To the letter, top-M regret reached at most {share:.1%} of its bound.")


def draw(study: Study, results: Results) -> Figure:
    figure, axes = _study.panels(1, len(LAGS), sharey=True)
    for panel, pool in zip(axes[0], LAGS, strict=True):
        for rule, colour in _study.colours(RULES).items():
            regret = results[pool, rule]["top_regret"]
            _study.draw_band(panel, kept_rounds(study.rounds), regret, rule, colour)
        panel.set(title=pool, xlabel="round", yscale="log")
        panel.locator_params("x", nbins=4)
    axes[0, 0].set_ylabel("top-M regret")
    _study.add_legend(figure, axes[0, 0], 3)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_flags("multiple_play", __doc__, argv, runs=10, rounds=20_000)
    results = {
        (pool, rule): study.over_seeds(f"{rule} {pool}", partial(run, pool, rule, study.rounds))
        for pool in LAGS
        for rule in RULES
    }
    report(study, results)
    study.save(draw(study, results))


if __name__ == "__main__":
    main()
