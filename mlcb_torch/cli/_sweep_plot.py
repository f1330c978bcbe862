"""The plot of a multirun: a row for each group, with its seeds, their mean and their spread."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from mlcb_torch._common.plots import colours, plain_style, save
from mlcb_torch._common.text import label
from mlcb_torch.cli._sweep import SeedGroup, reported_metrics

_MOST_ROWS = 60


def save_plot(path: Path, groups: Sequence[SeedGroup]) -> None:
    title = "Mean ± standard deviation over seeds (dots). Lower is better."
    if len(groups) > _MOST_ROWS:
        title += f" The best {_MOST_ROWS} of {len(groups)}."
        groups = sorted(groups, key=_served_loss)[:_MOST_ROWS]
    metrics = reported_metrics(groups)
    families = [next(iter(group.settings.values()), "") for group in groups]
    palette = dict(zip(dict.fromkeys(families), colours(len(families)), strict=False))
    labels = [_row_label(group) for group in groups]
    with plain_style():
        size = (
            1.8 + 0.07 * min(max(map(len, labels)), 300) + 3.8 * len(metrics),
            1.3 + 0.3 * max(len(groups), 3),
        )
        figure = Figure(figsize=size, layout="constrained")
        panels = figure.subplots(1, len(metrics), sharey=True, squeeze=False)[0]
        for axes, metric in zip(panels, metrics, strict=True):
            for place, (group, family) in enumerate(zip(groups, families, strict=True)):
                mean, std = group.spread(metric)
                if mean is not None:
                    values, colour = group.values(metric), palette[family]
                    axes.plot(values, [place + 0.22] * len(values), ".", color=colour, alpha=0.5)
                    axes.errorbar(mean, place, xerr=std, fmt="D", ms=5, color=colour, capsize=3)
            axes.set_xlabel(metric)
            axes.locator_params(axis="x", nbins=6)
        panels[0].set_yticks(range(len(groups)), labels)
        panels[0].set_ylim(len(groups) - 0.4, -0.6)
        figure.suptitle(title, fontsize=10.5)
        save(figure, path)


def _served_loss(group: SeedGroup) -> float:
    mean = group.spread("served_loss").mean
    return math.inf if mean is None else mean


def _row_label(group: SeedGroup) -> str:
    done, runs = len(group.finished), len(group.runs)
    words = [f"{label(key)}={label(value)}" for key, value in group.settings.items()]
    title = "  ".join(words) or group.title
    return f"{title} ({done} of {runs} runs)" if done < runs else title
