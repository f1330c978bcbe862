"""One picture of a run: the bands, who trained when, who advised, served loss and regret."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from mlcb_torch._common.plots import INK, Colour, colours, plain_style, render
from mlcb_torch._common.text import label
from mlcb_torch._storage.logger_state import History
from mlcb_torch.results import Row

_MOST_EXPERTS = 20
_MOST_BANDS = 3
_LCB, _MEAN, _UCB, _UPDATES, _ADVISED = range(5)


def draw_picture(
    kind: str, history: History, board: Sequence[Row], budget: int, loss: str
) -> bytes:
    """The content of a file of this kind, such as "png". `loss` is what the scores are called."""
    with plain_style():
        figure = Figure(figsize=(13, 7.6))
        if history.totals:
            _draw(figure, history, board, budget, loss)
        else:
            figure.text(0.5, 0.5, "No rounds have been played.", ha="center")
        return render(figure, kind)


def _draw(figure: Figure, history: History, board: Sequence[Row], budget: int, loss: str) -> None:
    names = _worth_showing(history, board)
    palette = dict(zip(names, colours(len(names)), strict=True))
    steps = np.array([step for step, _ in history.pools])
    absent = (np.nan,) * 5
    traces = {n: np.array([pool.get(n, absent) for _, pool in history.pools]) for n in names}
    last_step, last = history.totals[-1]
    start = last_step - int(last["rounds"])

    # Fixed margins: a layout engine would draw everything twice.
    grid = figure.add_gridspec(
        2, 2, left=0.17, right=0.98, top=0.89, bottom=0.07, wspace=0.14, hspace=0.2,
        width_ratios=(2, 1),
    )  # fmt: skip
    places = [grid[i] for i in range(4)]
    forecasts = {
        row.name: row for row in board if row.name in palette and np.isfinite(row.forecast)
    }
    if forecasts:
        beside = places[2].subgridspec(1, 2, wspace=0.05, width_ratios=(5, 2))
        places[2] = beside[0]
        _draw_forecasts(figure.add_subplot(beside[1]), forecasts, palette)
    bands, served, schedule, regret = panels = [figure.add_subplot(place) for place in places]
    _draw_bands(bands, steps, traces, palette)
    _draw_schedule(schedule, start, steps, traces, palette, board)
    _draw_served(served, start, history)
    _draw_regret(regret, history)
    leaders = f" for the best {_MOST_BANDS}" if len(names) > _MOST_BANDS else ""
    bands.set_title(f"Mean {loss}, with the band from LCB to UCB{leaders}")
    served.set_title(f"Served {loss}")
    for axes in panels:
        axes.set_xlim(start, last_step)
        axes.locator_params(axis="x", nbins=6, integer=True)
        if last_step >= 10_000:
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in (schedule, regret):
        axes.set_xlabel("Round")
    best = label(board[0].name) if board[0].status == "active" else "none"
    shown = f" ({len(names)} shown)" if len(names) < len(board) else ""
    title = f"Leader: {best}    Budget: {budget} of {len(board):,}{shown}    Rounds: {last_step:,}"
    figure.suptitle(title, x=0.17, y=0.975, ha="left", fontsize=13, fontweight="bold")


def _worth_showing(history: History, board: Sequence[Row]) -> list[str]:
    """Best first, then those that were removed. In a crowd, the leaders and the most used."""
    use = {name: s[_UPDATES] + s[_ADVISED] for _, pool in history.pools for name, s in pool.items()}
    names = list(dict.fromkeys([*(row.name for row in board), *use]))
    by_use = sorted(names, key=lambda name: -use.get(name, 0))
    chosen = list(dict.fromkeys(names[: _MOST_EXPERTS // 2] + by_use))[:_MOST_EXPERTS]
    return [name for name in names if name in chosen]


def _draw_bands(
    axes: Axes, steps: np.ndarray, traces: Mapping[str, np.ndarray], palette: Mapping[str, Colour]
) -> None:
    marker = "o" if len(steps) == 1 else None
    in_view: list[np.ndarray] = []
    for rank, (name, trace) in enumerate(traces.items()):
        colour, leading = palette[name], rank < _MOST_BANDS
        band = np.where(np.isfinite(trace[:, :3]), trace[:, :3], np.nan)
        depth = 2 + 1 / (rank + 1)
        axes.plot(
            steps, band[:, _MEAN], color=colour, lw=1.8 if leading else 1, marker=marker,
            zorder=depth,
        )  # fmt: skip
        if leading:
            axes.fill_between(steps, band[:, _LCB], band[:, _UCB], color=colour, alpha=0.11, lw=0)
            axes.plot(steps, band[:, [_LCB, _UCB]], color=colour, lw=0.5, alpha=0.7)
        # The first bounds are far too wide to set the scale by.
        in_view.append(band[steps >= steps[-1] / 8, _MEAN])
        if leading:
            in_view.append(band[-1])
    seen = np.concatenate(in_view)
    if (seen := seen[np.isfinite(seen)]).size and (span := np.ptp(seen)):
        axes.set_ylim(seen.min() - 0.12 * span, seen.max() + 0.08 * span)


def _draw_schedule(
    axes: Axes,
    start: int,
    steps: np.ndarray,
    traces: Mapping[str, np.ndarray],
    palette: Mapping[str, Colour],
    board: Sequence[Row],
) -> None:
    edges = np.array([start, *steps])
    status = {row.name: row.status for row in board}
    labels = []
    for place, (name, trace) in enumerate(traces.items()):
        for column, colour, top, bottom in (
            (_UPDATES, palette[name], -0.42, 0.2),
            (_ADVISED, INK, 0.24, 0.42),
        ):
            counts = np.diff(np.nan_to_num(trace[:, column]), prepend=0)
            share = (counts / np.diff(edges)).clip(0, 1)
            shades = LinearSegmentedColormap.from_list("", np.array([(1, 1, 1), colour]), N=64)
            # The root keeps a few updates in a long span visible.
            axes.pcolormesh(
                edges, [place + top, place + bottom], [np.sqrt(share)], cmap=shades, vmin=0, vmax=1
            )
        state = status.get(name, "removed")
        labels.append(label(name) if state == "active" else f"{label(name, 18)} ({state})")
        # This square is the legend of the bands, too.
        axes.plot(
            -0.012, place, "s", color=palette[name], markersize=7, clip_on=False,
            transform=axes.get_yaxis_transform(),
        )  # fmt: skip
    axes.set_yticks(range(len(labels)), labels, fontsize=8.5)
    axes.tick_params(axis="y", length=0, pad=14)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    axes.set_title("Who trained (colour) and who advised (black)")


def _draw_forecasts(axes: Axes, rows: Mapping[str, Row], palette: Mapping[str, Colour]) -> None:
    """Row by row beside the schedule. The line is the leader's, for the others to be held to."""
    for place, (name, colour) in enumerate(palette.items()):
        if row := rows.get(name):
            axes.plot([row.forecast_low, row.forecast_high], [place, place], color=colour, lw=2)
            axes.plot(row.forecast, place, "o", color=colour, markersize=5)
    axes.axvline(next(iter(rows.values())).forecast, color=INK, lw=0.7, ls=":")
    # One that has diverged must not squeeze the rest together.
    low, middle, high = np.quantile([row.forecast for row in rows.values()], [0, 0.5, 1])
    best = min(rows.values(), key=lambda row: row.forecast)
    span = max(min(high - low, 4 * (middle - low)), best.forecast_high - best.forecast_low)
    if 0 < span < np.inf:
        axes.set_xlim(low - 0.6 * span, low + 1.2 * span)
    axes.set_ylim(len(palette) - 0.4, -0.6)
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=4)
    axes.set_title("Forecast, 80% band")
    axes.set_xlabel("Had it always trained")


def _draw_served(axes: Axes, start: int, history: History) -> None:
    steps, loss, examples = _columns(history, "loss", "examples")
    recent = np.diff(loss, prepend=0) / np.diff(examples, prepend=0)
    axes.stairs(recent, [start, *steps], baseline=None, color="0.65", label="Recent")
    mean = loss / examples
    axes.plot(steps, mean, color=INK, label=f"Mean so far: {mean[-1]:.4g}")
    axes.legend()


def _draw_regret(axes: Axes, history: History) -> None:
    steps, known, estimate, lower, upper, top_m, bound = _columns(
        history, "cumulative", "estimate", "estimate_lower", "estimate_upper", "top_m", "bound"
    )
    blue, orange = colours(2)
    if np.isfinite(known).any():
        axes.plot(steps, known, color=blue, label="Against L*")
    if estimated := np.isfinite(estimate).any():
        axes.plot(steps, estimate, color=blue, ls="--", label="Estimate")
        axes.fill_between(
            steps, lower, upper, color=blue, alpha=0.15, lw=0, label="What the bounds allow"
        )
    if np.isfinite(top_m).any():
        axes.plot(steps, top_m, color=orange, label="Top-M")
    if np.isfinite(bound).any():
        low, high = axes.get_ylim()
        last = bound[np.isfinite(bound)][-1]
        axes.plot(steps, bound, color=INK, ls=":", label=f"Bound Δ(T): {last:,.1f}")
        if last > high + 3 * (high - low):  # A loose bound must not flatten the regret.
            axes.set_ylim(low, high + (high - low) / 2)
    if axes.lines:
        axes.legend()
    axes.set_title("Regret (an estimate: L* is unknown)" if estimated else "Regret")


def _columns(history: History, *keys: str) -> np.ndarray:
    """The steps, then each key's values, with NaN where there is no finite one."""
    rows = [(step, *(totals.get(key, np.nan) for key in keys)) for step, totals in history.totals]
    table = np.array(rows, dtype=float).T
    return np.where(np.isfinite(table), table, np.nan)
