"""How the regret of Algorithm 1 grows with T, K and M, beside √(KT/M) + (K/M)^(1−α)·T^α."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import _study
from experiments.paper._game import on_bernoulli_arms, play, power_law
from experiments.paper._study import GUARANTEED, LETTER, Arrays, Rule, Study
from mlcb_torch import MLCB
from mlcb_torch.experts import UCB
from mlcb_torch.schedulers import ED2RB, LimitedAdvice

EXPERTS, BUDGET, OPTIMUM, LAG = 16, 2, 0.05, 0.45
GAPS = [0.48 / 2**halvings for halvings in range(7)]
"""The rate is a worst case, so every size is run with each of these, and the worst counts."""
GAME = "Lower-bound game"
ALPHAS = {"α = 1/2": 1 / 2, "α = 2/3": 2 / 3, "α = 5/6": 5 / 6, GAME: 1 / 2}
GAME_RULES: dict[str, Rule] = {
    LETTER: lambda seed, rounds: MLCB.paper(),
    GUARANTEED: lambda seed, rounds: MLCB.guaranteed(),
    "Limited Advice": lambda seed, rounds: LimitedAdvice(seed=seed),
    "ED²RB": lambda seed, rounds: ED2RB(),
}


class Size(NamedTuple):
    T: int
    K: int = EXPERTS
    M: int = BUDGET

    def rate(self, alpha: float) -> float:
        crowding = self.K / self.M
        return math.sqrt(crowding * self.T) + crowding ** (1 - alpha) * self.T**alpha


class Point(NamedTuple):
    regret: float
    bound: float
    """Δ(T)."""
    rate: float


def sweeps(rounds: int) -> dict[str, list[Size]]:
    return {
        "T": [Size(rounds >> halvings) for halvings in (4, 3, 2, 1, 0)],
        "K": [Size(rounds, K=experts) for experts in (4, 8, 16, 32, 64)],
        "M": [Size(rounds, M=budget) for budget in (1, 2, 4, 8)],
    }


def run_power_law(size: Size, alpha: float, gap: float, seed: int) -> Arrays:
    """One expert's optimum is `gap` under all the others'."""
    rng = np.random.default_rng(seed)
    best = rng.integers(size.K)
    learners = [
        power_law(OPTIMUM + (0 if k == best else gap), LAG, alpha, own)
        for k, own in enumerate(rng.spawn(size.K))
    ]
    return play(MLCB.paper(), learners, size.M, size.T)


def run_game(size: Size, rule: str, seed: int) -> Arrays:
    """The paper's perturbed game for α = 1/2, with ε = Δ = ½√(K/MT) and UCB1 in each expert."""
    rng = np.random.default_rng(seed)
    best, gap = rng.integers(size.K), min(math.sqrt(size.K / (size.M * size.T)) / 2, 1 / 3)
    learners = []
    for k, own in enumerate(rng.spawn(size.K)):
        means = 0.5 + (-gap if k == best else gap) * own.permutation([0.5, 1.5])
        learners.append(on_bernoulli_arms(UCB(2), means, own))
    return play(GAME_RULES[rule](seed, size.T), learners, size.M, size.T)


def measure_game(study: Study, size: Size, rule: str = LETTER) -> Arrays:
    return study.over_seeds(f"game {rule} {tuple(size)}", partial(run_game, size, rule))


def measure(study: Study, family: str, size: Size) -> list[Arrays]:
    """The runs on each of a family's problems."""
    if family == GAME:
        return [measure_game(study, size)]
    alpha = ALPHAS[family]
    return [
        study.over_seeds(
            f"{alpha:.3f} {gap} {tuple(size)}", partial(run_power_law, size, alpha, gap)
        )
        for gap in GAPS
    ]


def worst(problems: list[Arrays], rate: float) -> Point:
    runs = max(problems, key=lambda runs: runs["regret"][:, -1].mean())
    return Point(runs["regret"][:, -1].mean(), runs["bound"][:, -1].mean(), rate)


def report(study: Study, points: dict[tuple[str, Size], Point], problems: list[Arrays]) -> None:
    axes, rows = sweeps(study.rounds), []
    for family in ALPHAS:
        row = [family]
        for axis, sizes in axes.items():
            columns = np.array([points[family, size] for size in sizes]).T
            along = [getattr(size, axis) for size in sizes]
            row.append(" / ".join(f"{_study.exponent(along, each):.2f}" for each in columns))
        ratios = [point.regret / point.rate for key, point in points.items() if key[0] == family]
        rows.append([*row, f"{min(ratios):.2f} to {max(ratios):.2f}"])
    _study.print_table(["Exponents: regret / Δ(T) / rate", *axes, "Regret ÷ rate"], rows)
    shares, covered = (
        np.concatenate([runs[key] for runs in problems]) for key in ("share_of_bound", "covered")
    )
    print(
        f"In {len(shares)} runs, pseudo-regret reached at most {shares.max():.1%} of Δ(T) at any "
        f"round. All intervals held throughout in {covered.sum()}.\n"
    )


def report_game(study: Study) -> None:
    size = Size(study.rounds)
    unit = math.sqrt(size.K * size.T / size.M)
    finals = {rule: measure_game(study, size, rule)["regret"][:, -1] for rule in GAME_RULES}
    rows = ([rule, _study.mean_and_spread(final / unit, 2)] for rule, final in finals.items())
    _study.print_table([GAME, "Regret ÷ √(KT/M)"], rows)


def draw(study: Study, points: dict[tuple[str, Size], Point]) -> Figure:
    figure, axes = _study.panels(len(ALPHAS), 3, sharey="row", sharex="col")
    figure.set_size_inches(10, 9.5)
    for row, family in zip(axes, ALPHAS, strict=True):
        for panel, (axis, sizes) in zip(row, sweeps(study.rounds).items(), strict=True):
            along = [getattr(size, axis) for size in sizes]
            regret, bound, rate = np.array([points[family, size] for size in sizes]).T
            panel.loglog(along, regret, "o-", color="#0072B2", label="pseudo-regret")
            panel.loglog(along, rate, "--", color="black", label="√(KT/M) + (K/M)^(1−α)·T^α")
            panel.loglog(along, bound, ":", color="#D55E00", label="Δ(T)")
            panel.set_xticks(along, map(str, along))
            panel.set_xticks([], minor=True)
            panel.set_xlabel(axis if family == GAME else "")
        row[0].set_ylabel(family)
    _study.add_legend(figure, axes[0, 0])
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_flags("scaling", __doc__, argv, runs=3, rounds=32_000)
    sizes = dict.fromkeys(size for sweep in sweeps(study.rounds).values() for size in sweep)
    results = {(family, size): measure(study, family, size) for family in ALPHAS for size in sizes}
    points = {
        (family, size): worst(problems, size.rate(ALPHAS[family]))
        for (family, size), problems in results.items()
    }
    report(study, points, [runs for problems in results.values() for runs in problems])
    report_game(study)
    study.save(draw(study, points))


if __name__ == "__main__":
    main()
