"""Bandit algorithms as experts: M-LCB against CORRAL, EXP3.P and Dynamic Balancing, at M = 1."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import _study
from experiments.paper._game import POINTS, kept_rounds, on_bernoulli_arms, play
from experiments.paper._study import DEFAULT, GUARANTEED, LETTER, SCALED, Arrays, Rule, Study
from mlcb_torch import MLCB, Expert, Selector
from mlcb_torch.experts import UCB, ThompsonSampling
from mlcb_torch.schedulers import Corral, DynamicBalancing, Exp3P
from mlcb_torch.streams.bandit import BanditStream

SIZES = (2, 2, 3, 4, 6, 8)
"""How many actions each expert has. No two share one."""
POOLS: dict[str, Callable[..., Expert]] = {
    "UCB1, proven U": lambda outputs, actions=None, *, seed: UCB(outputs, actions),
    "Thompson sampling, heuristic U": ThompsonSampling,
}
RULES: dict[str, Rule] = {
    LETTER: lambda seed, rounds: MLCB.paper(),
    SCALED: lambda seed, rounds: MLCB.paper(scale=0.3),
    GUARANTEED: lambda seed, rounds: MLCB.guaranteed(),
    DEFAULT: lambda seed, rounds: MLCB(),
    "CORRAL": lambda seed, rounds: Corral(horizon=rounds, seed=seed),
    "EXP3.P": lambda seed, rounds: Exp3P(horizon=rounds, seed=seed),
    "Dynamic Balancing": lambda seed, rounds: DynamicBalancing(),
}
Results = dict[tuple[str, str], Arrays]


def draw_problem(seed: int) -> list[np.ndarray]:
    """Each expert's mean losses: from 0.4 to 0.9, but for one action of 0.1 among all."""
    rng = np.random.default_rng([seed, 1])
    means = [rng.uniform(0.4, 0.9, size) for size in SIZES]
    lucky = means[seed % len(SIZES)]
    lucky[rng.integers(len(lucky))] = 0.1
    return means


def run(pool: str, rule: str, rounds: int, seed: int) -> Arrays:
    learners = [
        on_bernoulli_arms(
            POOLS[pool](len(means), seed=seed * len(SIZES) + k),
            means,
            np.random.default_rng([seed, 2, k]),
        )
        for k, means in enumerate(draw_problem(seed))
    ]
    return play(RULES[rule](seed, rounds), learners, 1, rounds)


def live_regret(pool: str, rule: str, rounds: int, seed: int) -> float:
    """The same problem through a `Selector`, on other draws."""
    means, ends = np.concatenate(draw_problem(seed)), np.cumsum(SIZES)
    stream = BanditStream(means.tolist(), seed=seed)
    experts = {
        str(k): POOLS[pool](len(means), range(end - size, end), seed=seed * len(SIZES) + k)
        for k, (size, end) in enumerate(zip(SIZES, ends, strict=True))
    }
    selector = Selector(experts, 1, scheduler=RULES[rule](seed, rounds), score=stream.info.score)
    regret = 0.0
    for _ in range(rounds):
        x, y, _ = stream.next_batch()
        advice = selector.predict(x)
        regret += advice.numpy().dot(means).item() - means.min()
        selector.update(x, y, served=advice)
    return regret


def report(study: Study, results: Results) -> None:
    def cell(runs: Arrays) -> str:
        regret, late = runs["regret"], slice(POINTS // 2, None)
        growth = _study.exponent(kept_rounds(study.rounds)[late], regret.mean(axis=0)[late])
        return f"{_study.mean_and_spread(regret[:, -1])} ({growth:.2f})"

    rows = ([rule, *(cell(results[pool, rule]) for pool in POOLS)] for rule in RULES)
    _study.print_table(["Pseudo-regret (growth)", *POOLS], rows)
    for pool in POOLS:
        runs = results[pool, LETTER]
        live = study.stored(f"live {pool}", partial(_live_result, pool, study.rounds))["regret"]
        print(
            f"{pool}, to the letter: at most {runs['share_of_bound'].max():.1%} of Δ(T); the "
            f"intervals held in {runs['covered'].sum()} of {study.runs} runs. Seed 0 has regret "
            f"{runs['regret'][0, -1]:.0f}, and {live:.0f} through a Selector on other draws."
        )


def _live_result(pool: str, rounds: int) -> dict[str, float]:
    return {"regret": live_regret(pool, LETTER, rounds, 0)}


def draw(study: Study, results: Results) -> Figure:
    figure, axes = _study.panels(1, len(POOLS), sharey=True)
    figure.set_size_inches(9, 4)
    for panel, pool in zip(axes[0], POOLS, strict=True):
        for rule, colour in _study.colours(RULES).items():
            regret = results[pool, rule]["regret"]
            _study.draw_band(panel, kept_rounds(study.rounds), regret, rule, colour)
        panel.set(title=pool, xlabel="round")
        panel.locator_params("x", nbins=4)
    axes[0, 0].set_ylabel("pseudo-regret")
    _study.add_legend(figure, axes[0, 0])
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_flags("bandits", __doc__, argv, runs=12, rounds=20_000)
    results = {
        (pool, rule): study.over_seeds(f"{rule} {pool}", partial(run, pool, rule, study.rounds))
        for pool in POOLS
        for rule in RULES
    }
    report(study, results)
    study.save(draw(study, results))


if __name__ == "__main__":
    main()
