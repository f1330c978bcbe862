"""The sums behind the charts: served loss, who trained and advised, and the kinds of regret."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from mlcb_torch._storage.logger_state import ExpertTotals, LoggerState, Progress
from mlcb_torch.results import RoundResult, Row


class RunningTotals:
    """Adds up the rounds, and each expert's width UCB − LCB over its updates.

    Reading each trained expert's bounds in each round would be the logger's largest cost. They are
    read ever more rarely instead, and a power law is laid between one reading and the next.
    """

    def __init__(
        self,
        state: LoggerState,
        row: Callable[[str], Row],
        optimal_loss: float | None,
        expert_optima: Mapping[str, float],
    ) -> None:
        self._row = row
        self._optimal_loss = optimal_loss
        self._optima = expert_optima
        self.run, self.experts = state.run, state.experts
        self.run.all_optima_known &= all(name in expert_optima for name in self.run.members)
        self.run.members = [name for name in self.run.members if name in expert_optima]

    @property
    def estimates(self) -> bool:
        """Whether L* is unknown."""
        return self._optimal_loss is None and not self.run.all_optima_known

    def add(self, result: RoundResult) -> None:
        """Runs in every round, so it does little."""
        run, experts = self.run, self.experts
        run.rounds += 1
        if result.examples:
            run.loss += result.loss
            run.examples += result.examples
            run.example_loss += result.loss * result.examples
        else:
            run.unscored += 1
        run.updates += len(result.trained)
        run.slots = slots = len(result.trained) or 1  # All may have sat the batch out.
        for name in result.trained:
            own = experts.get(name) or self.admit(name)
            own.updates += 1
            run.width += own.width / slots
            if own.updates >= own.due:
                self._read(name)
        (experts.get(result.advisor) or self.admit(result.advisor)).advised += 1
        if run.all_optima_known:
            chosen = sorted([self._optima[name] for name in result.trained])
            best = [self._optima[name] for name in run.members[: len(chosen)]]
            run.top_m += (sum(chosen) - sum(best)) / slots

    def read_width(self, row: Row) -> ExpertTotals:
        own = self.experts.get(row.name) or self.admit(row.name)
        counted = own.updates - own.read_at
        if not counted and row.updates == own.updates:
            return own
        width = row.ucb - row.lcb if row.updates else 0.0
        if own.read_at and row.updates == own.updates:
            gained = width_sum(own.read_at, own.width, row.updates, width)
        else:  # It is new to us, or its name has passed to another expert.
            gained = counted * width if counted else 0.0
        own.width_sum += gained
        self.run.updates += max(row.updates - own.updates, 0)
        self.run.width += (gained - counted * own.width) / self.run.slots
        own.width, own.updates, own.read_at = width, row.updates, row.updates
        own.due = row.updates + 1 + row.updates // 2
        return own

    def admit(self, name: str) -> ExpertTotals:
        if name not in self._optima:
            self.run.all_optima_known = False
        elif name not in (members := self.run.members):
            members.append(name)
            members.sort(key=self._optima.__getitem__)
        self.experts[name] = own = ExpertTotals()
        return own

    def keep_only(self, names: Iterable[str]) -> None:
        for name in self.experts.keys() - names:
            del self.experts[name]

    def regrets(self, contenders: Sequence[Row], pool: Progress) -> dict[str, float]:
        """Those kinds of regret that can be told, by the last part of their tags.

        `contenders` are active experts that have been tried, the best of all among them.
        """
        run, values = self.run, {}
        rounds = run.rounds - run.unscored
        leader = min(contenders, key=lambda row: (row.ucb, row.mean_loss), default=None)
        best, optimal_loss = leader.name if leader else "", self._optimal_loss
        if run.all_optima_known:
            best = run.members[0]
            optimal_loss = self._optima[best] if optimal_loss is None else optimal_loss
            values["top_m"] = run.top_m
        if optimal_loss is not None:
            values["cumulative"] = run.loss - rounds * optimal_loss
        elif leader is not None:
            # L* lies over the lowest LCB and under the lowest UCB.
            lowest_lcb = min(pool.lowest_lcb, *[row.lcb for row in contenders])
            guess = min(pool.lowest_forecast, lowest_forecast(contenders))
            guess = (
                min(max(guess, lowest_lcb), leader.ucb) if guess < math.inf else leader.mean_loss
            )
            values["estimate"] = run.loss - rounds * guess
            values["estimate_lower"] = run.loss - rounds * leader.ucb
            values["estimate_upper"] = run.loss - rounds * lowest_lcb
        own_widths = self.experts[best].width_sum if best in self.experts else 0.0
        if math.isfinite(own_widths + run.width):
            # A new leader may have a smaller sum of its own, but the old one could yet be the best.
            values["bound"] = run.bound = max(run.bound, own_widths + run.width)
        return values

    def _read(self, name: str) -> None:
        try:
            row = self._row(name)
        except KeyError:  # An earlier observer has removed it.
            return
        self.read_width(row)


def is_tried(row: Row) -> bool:
    """A fixed expert has scores without updates."""
    return row.updates > 0 or not math.isnan(row.mean_loss)


def lowest_forecast(rows: Iterable[Row]) -> float:
    """Infinite if none of them has one."""
    return min([row.forecast for row in rows if not math.isnan(row.forecast)], default=math.inf)


def width_sum(start: int, first: float, end: int, last: float) -> float:
    """Σ w(n) over start < n ≤ end, for the power law with w(start) = first and w(end) = last."""
    if end == start + 1:
        return last
    if not (0 < first < math.inf and 0 < last < math.inf):
        area = (end - start) * (first + last) / 2
    else:
        growth = math.log(end * last / (start * first))
        area = (
            start * first * math.log(end / start) * (math.expm1(growth) / growth if growth else 1)
        )
    return area + (last - first) / 2  # Euler–Maclaurin: from the integral to the sum.
