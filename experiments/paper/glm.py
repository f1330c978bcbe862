"""Model selection among ten generalised linear models: the paper's own experiment."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments.paper import _study
from experiments.paper._glm_runs import COEFFICIENT, live_regret, lockstep
from experiments.paper._study import DEFAULT, LETTER, SCALED, Arrays, Rule, Study
from mlcb_torch import MLCB
from mlcb_torch.schedulers import ED2RB, LimitedAdvice
from mlcb_torch.streams.glm import LINKS, GLMStream

BUDGETS, TRUE_LINK = (1, 2, 3), 9
RULES: dict[str, Rule] = {
    SCALED: lambda seed, rounds: MLCB.paper(delta=0.01, scale=0.3),
    LETTER: lambda seed, rounds: MLCB.paper(delta=0.01),
    DEFAULT: lambda seed, rounds: MLCB(),
    "ED²RB, c = 0.1": lambda seed, rounds: ED2RB(scale=0.1),
    # Its usual d_min of 1 dwarfs these losses, so it also gets the coefficient that M-LCB is told.
    "ED²RB, c = 0.1, d_min = 0.03": lambda seed, rounds: ED2RB(
        scale=0.1, min_coefficient=COEFFICIENT
    ),
    "Limited Advice": lambda seed, rounds: LimitedAdvice(seed=seed),
}
Results = dict[tuple[str, int], Arrays]


def measure(study: Study, rule: str, budget: int) -> Arrays:
    schedulers = [RULES[rule](seed, study.rounds) for seed in range(study.runs)]
    return study.stored(f"{rule} M{budget}", lambda: lockstep(schedulers, budget, study.rounds))


def measure_live(study: Study, budget: int) -> float:
    scheduler = RULES[SCALED](0, study.rounds)
    run = study.stored(
        f"live M{budget}", lambda: {"regret": live_regret(scheduler, 0, budget, study.rounds)}
    )
    return run["regret"][-1]


def report(study: Study, results: Results) -> None:
    half, rows = study.rounds // 2, []
    for (rule, budget), runs in results.items():
        regret = runs["regret"]
        growth = _study.exponent(np.arange(half, study.rounds) + 1, regret.mean(axis=0)[half:])
        late = runs["advisors"][:, -study.rounds // 10 :]
        rows.append(
            [
                rule,
                budget,
                _study.mean_and_spread(regret[:, -1], 1),
                f"{growth:.2f}",
                f"{(runs['leader'] == TRUE_LINK).sum()}/{study.runs}",
                f"{(late == TRUE_LINK).mean():.0%}",
                f"{runs['updates'][:, TRUE_LINK].mean() / study.rounds:.0%}",
            ]
        )
    header = ["Rule", "M", "Regret", "Growth", "Link 9 leads", "Serves late", "Trains"]
    _study.print_table(header, rows)
    _study.print_table(
        ["Seed 0", "Regret on arrays", "Through a Selector"],
        (
            [f"M = {m}", f"{results[SCALED, m]['regret'][0, -1]:.3f}", f"{live:.3f}"]
            for m in BUDGETS
            for live in [measure_live(study, m)]
        ),
    )


def draw_links(study: Study) -> Figure:
    figure, axes = _study.panels(2, 1, sharex=True, height_ratios=(3, 1))
    figure.set_size_inches(7.5, 5)
    z = torch.linspace(-1.9, 1.9, 200)
    for k, link in enumerate(LINKS):
        axes[0, 0].plot(z, link(z), label=f"link {k}", linewidth=2.5 if k >= 7 else 1)
    axes[0, 0].set(ylabel="f(z)", ylim=(-0.5, 1.7), title="The link functions and the data")
    streams = [GLMStream(batch_size=study.rounds, seed=seed) for seed in range(study.runs)]
    seen = np.concatenate([stream.next_batch().x.numpy() @ stream.weight for stream in streams])
    axes[1, 0].hist(seen, bins=60, density=True, color="#999999")
    axes[1, 0].set(xlabel="z = w*·x", ylabel="density")
    _study.add_legend(figure, axes[0, 0], 5)
    return figure


def draw_results(study: Study, results: Results) -> Figure:
    figure, axes = _study.panels(len(BUDGETS), 3, sharey="col")
    colours, links, width = _study.colours(RULES), np.arange(len(LINKS)), 0.85 / len(RULES)
    for (regret, choice, allocation), budget in zip(axes, BUDGETS, strict=True):
        for place, (rule, colour) in enumerate(colours.items()):
            runs = results[rule, budget]
            _study.draw_band(regret, np.arange(study.rounds) + 1, runs["regret"], rule, colour)
            at = links + (place - (len(RULES) - 1) / 2) * width
            choice.bar(at, np.bincount(runs["leader"], minlength=len(LINKS)), width, color=colour)
            allocation.bar(at, runs["updates"].mean(axis=0), width, color=colour)
        regret.set(title=f"Regret, M = {budget}", xlabel="round")
        choice.set(title=f"Final choice, M = {budget}", xlabel="link", ylabel="runs", xticks=links)
        allocation.set(title=f"Budget, M = {budget}", xlabel="link", ylabel="updates", xticks=links)
    _study.add_legend(figure, axes[0, 0], 3)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_flags("glm", __doc__, argv, runs=30, rounds=2500)
    results = {(rule, m): measure(study, rule, m) for rule in RULES for m in BUDGETS}
    report(study, results)
    study.save(draw_links(study), "_links")
    study.save(draw_results(study, results))


if __name__ == "__main__":
    main()
