"""The tables of docs/results/finetuning.md."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, geometric_mean

import numpy as np

from experiments._markdown import markdown_table
from experiments.benchmark.replay import replay
from experiments.finetuning.race import RULES, Course, Ours, Point, Search
from experiments.finetuning.recording import Recording
from experiments.finetuning.tasks import TASKS

Courses = Mapping[str, Sequence[Course]]
"""By task, one for each seed."""


def seconds(courses: Courses, contender: Search) -> dict[str, float]:
    """By task, the mean CPU time to the goal."""
    return {
        task: fmean(at for course in seeds for at in course.seconds_to_goal(contender))
        for task, seeds in courses.items()
    }


def best(courses: Courses, settings: Iterable[Search]) -> Search:
    """The one setting that is quickest over all tasks."""
    return min(settings, key=lambda each: geometric_mean(seconds(courses, each).values()))


def race(courses: Courses, ours: Sequence[Search], pruners: Mapping[str, Search]) -> str:
    """`pruners` includes training every candidate, which comes last."""
    *optuna, _ = (seconds(courses, pruner) for pruner in pruners.values())
    to_beat = {task: min(times[task] for times in optuna) for task in courses}
    rows = []
    for name, contender in [*((str(each), each) for each in ours), *pruners.items()]:
        times = seconds(courses, contender)
        ratios = {task: times[task] / to_beat[task] for task in courses}
        runs = [(course, course.seconds_to_goal(contender)) for course in _all(courses)]
        misses = fmean(at >= course.limit for course, run in runs for at in run)
        cells = [f"{times[task]:.0f} ({ratios[task]:.2f})" for task in courses]
        rows.append([name, *cells, f"{geometric_mean(ratios.values()):.2f}", f"{misses:.0%}"])
    limits = [f"{fmean(course.limit for course in seeds):.0f}" for seeds in courses.values()]
    rows.append(["All eight to the end", *limits, "", ""])
    return markdown_table(["Search", *courses, "Geometric mean", "Missed"], rows)


def candidates(courses: Courses) -> str:
    rows = []
    for task, seeds in courses.items():
        final = np.mean([course.recording.curves.advice[:, -1] for course in seeds], axis=0)
        for method, rates in TASKS[task].learning_rates.items():
            own = [i for i, each in enumerate(TASKS[task].candidates) if each.method == method]
            costs = seeds[0].costs[own[0]]
            losses = ", ".join(
                f"{rate:g}: {final[i]:.2f}" for rate, i in zip(rates, own, strict=True)
            )
            overhead = f"{costs.selector_update / costs.plain_update:.2f}"
            rows.append([task, method, losses, f"{costs.plain_update:.3f}", overhead])
    header = [
        "Task",
        "Method",
        "Learning rate: final loss",
        "Seconds an update",
        "Selector / plain",
    ]
    return markdown_table(header, rows)


def served(courses: Courses, recordings: Mapping[str, Mapping[str, Sequence[Recording]]]) -> str:
    """Served loss over that of the best candidate in hindsight. `recordings` is by score."""
    rows = []
    for score, by_task in recordings.items():
        for rule in RULES:
            cells = [
                " / ".join(
                    f"{_served(courses[task], by_task[task], Ours(rule, budget)):.2f}"
                    for budget in (1, 2)
                )
                for task in courses
            ]
            rows.append([score, rule, *cells])
    return markdown_table(["Score", "Rule", *(f"{task}, M = 1 / 2" for task in courses)], rows)


def live_row(task: str, name: str, course: Course, replayed: Search, run: list[Point]) -> list[str]:
    at, loss = run[-1]
    before = run[-2][0] if len(run) > 1 else 0
    outcome = f"{before:.0f} to {at:.0f}" if loss <= course.goal else f"missed at {at:.0f}"
    first, *_ = times = course.seconds_to_goal(replayed)
    replays = f"{first:.0f} ({min(times):.0f} to {max(times):.0f})"
    return [task, name, outcome, replays, f"{loss:.3f}", f"{course.goal:.3f}"]


def _served(seeds: Sequence[Course], recordings: Sequence[Recording], ours: Ours) -> float:
    ratios = []
    for course, recording in zip(seeds, recordings, strict=True):
        for order in course.orders:
            listed = recording.in_order(order)
            scheduler, sizes = RULES[ours.rule](), listed.sizes.tolist()
            ratios.append(replay(listed.curves, scheduler, ours.budget, sizes).ratio)
    return geometric_mean(ratios)


def _all(courses: Courses) -> list[Course]:
    return [course for seeds in courses.values() for course in seeds]
