"""How the regret of the two heavy-tailed linear bandits grows with n, beside the paper's n^α."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments.paper import _study
from experiments.paper._study import Arrays, Study
from mlcb_torch import Expert
from mlcb_torch.experts import PhasedElimination, TruncatedLinUCB

ORDERS = (2.0, 1.5, 1.25)
"""The losses have a moment of this order of at most 1, and none of an order higher by 0.2."""
GAPS = [2 ** (-step / 2) for step in range(10)]
"""The rate is a worst case, so every horizon is run with each of these, and the worst counts."""
SCALE = 0.1
"""At 1 the radii are so wide that the rate shows only after millions of updates."""
_ANGLES = np.arange(8) * np.pi / 4
FEATURES = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]
LEARNERS: dict[str, Callable[[float, int], Expert]] = {
    "PhasedElimination": lambda order, seed: PhasedElimination(
        FEATURES, order=order, scale=SCALE, seed=seed
    ),
    "TruncatedLinUCB": lambda order, seed: TruncatedLinUCB(FEATURES, order=order, scale=SCALE),
}
Results = dict[tuple[str, float], list[Arrays]]


def horizons(rounds: int) -> np.ndarray:
    return rounds >> np.arange(5, -1, -1)


def noise(order: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Student's t, scaled so that the `order`-th root of its moment of that order is 1/2."""
    freedom, gamma = order + 0.2, math.gamma
    moment = freedom ** (order / 2) * gamma((order + 1) / 2) * gamma((freedom - order) / 2)
    moment /= math.sqrt(math.pi) * gamma(freedom / 2)
    return rng.standard_t(freedom, count) / (2 * moment ** (1 / order))


def run(learner: str, order: float, gap: float, rounds: int, seed: int) -> Arrays:
    """The actions lie on a circle, and the worst has a mean loss `gap` above the best."""
    rng, expert, x = np.random.default_rng(seed), LEARNERS[learner](order, seed), torch.empty(1, 0)
    means, paid = gap / 2 * FEATURES @ FEATURES[rng.integers(len(FEATURES))], []
    for disturbance in noise(order, rounds, rng):
        paid.append(means[expert.play(x, None).numpy().argmax()])
        expert.learn(torch.from_numpy(np.array([paid[-1] + disturbance])))
    regret = np.cumsum(np.array(paid) - means.min())[horizons(rounds) - 1]
    return {
        "regret": regret,
        "bound": np.array([expert.regret_bound(int(n), 0.05) for n in horizons(rounds)]),
    }


def worst(problems: list[Arrays]) -> np.ndarray:
    """At each horizon, the highest mean regret over the gaps."""
    return np.max([runs["regret"].mean(axis=0) for runs in problems], axis=0)


def report(study: Study, results: Results) -> None:
    rows = []
    for (learner, order), problems in results.items():
        regret, at = worst(problems), horizons(study.rounds)
        share = max((runs["regret"] / runs["bound"]).max() for runs in problems)
        exponents = (_study.exponent(at, each) for each in (regret, problems[0]["bound"][0]))
        measured = [*(f"{each:.2f}" for each in exponents), f"{regret[-1]:.0f}", f"{share:.0%}"]
        rows.append([learner, f"{1 / order:.2f}", *measured])
    header = ["Expert", "α", "Growth of regret", "Growth of U", "Final regret", "Most of U used"]
    _study.print_table(header, rows)


def draw(study: Study, results: Results) -> Figure:
    figure, axes = _study.panels(1, len(ORDERS), sharey=True)
    at = horizons(study.rounds)
    for panel, order in zip(axes[0], ORDERS, strict=True):
        for learner, colour in zip(LEARNERS, ("#0072B2", "#D55E00"), strict=True):
            panel.loglog(at, worst(results[learner, order]), "o-", color=colour, label=learner)
        panel.loglog(at, at ** (1 / order), "--", color="black", label="n^α")
        panel.set(title=f"α = {1 / order:.2f}", xlabel="updates n")
    axes[0, 0].set_ylabel("pseudo-regret, worst gap")
    _study.add_legend(figure, axes[0, 0])
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_flags("linear_bandit", __doc__, argv, runs=2, rounds=32_768)
    results = {
        (learner, order): [
            study.over_seeds(
                f"{learner} {order} {gap:.3f}", partial(run, learner, order, gap, study.rounds)
            )
            for gap in GAPS
        ]
        for learner in LEARNERS
        for order in ORDERS
    }
    report(study, results)
    study.save(draw(study, results))


if __name__ == "__main__":
    main()
