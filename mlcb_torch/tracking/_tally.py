"""The sums behind the charts: served loss, who trained and advised, and the kinds of regret."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from mlcb_torch.results import RoundResult, Row


@dataclass(slots=True)
class Account:
    """One expert's counts, and the sum over its updates of its width UCB − LCB.

    Reading each trained expert's bounds in each round would be the logger's largest cost. They are
    read ever more rarely instead, and a power law is laid between one reading and the next.
    """

    updates: int = 0
    advised: int = 0
    width_sum: float = 0.0
    """Up to the last reading."""
    width: float = 0.0
    read_at: int = 0
    due: int = 0


@dataclass(slots=True)
class Sums:
    rounds: int = 0
    loss: float = 0.0
    """Of the rounds' means, as in the paper's regret."""
    examples: int = 0
    example_loss: float = 0.0
    width: float = 0.0
    """Of the trained experts' mean width: the second term of Δ(T)."""
    top_m: float = 0.0
    slots: int = 1
    updates: int = 0
    """Of all experts, any from before the tally began included."""
    members: list[str] = field(default_factory=list)
    """The experts with a known L*_k that have been in the pool, best first."""
    all_optima_known: bool = True


class Tally:
    def __init__(
        self,
        row: Callable[[str], Row],
        optimal_loss: float | None,
        expert_optima: Mapping[str, float],
    ) -> None:
        self._row = row
        self._optimal_loss = optimal_loss
        self._optima = expert_optima
        self.sums = Sums()
        self.accounts: dict[str, Account] = {}

    @property
    def estimates(self) -> bool:
        """Whether L* is unknown."""
        return self._optimal_loss is None and not self.sums.all_optima_known

    def add(self, result: RoundResult) -> None:
        """Runs in every round, so it does little."""
        sums, accounts = self.sums, self.accounts
        sums.rounds += 1
        sums.loss += result.loss
        sums.examples += result.examples
        sums.example_loss += result.loss * result.examples
        sums.slots = slots = len(result.trained)
        sums.updates += slots
        for name in result.trained:
            account = accounts.get(name) or self._admit(name)
            account.updates += 1
            sums.width += account.width / slots
            if account.updates >= account.due:
                self._read(name)
        (accounts.get(result.advisor) or self._admit(result.advisor)).advised += 1
        if sums.all_optima_known:
            chosen = sorted([self._optima[name] for name in result.trained])
            best = [self._optima[name] for name in sums.members[:slots]]
            sums.top_m += (sum(chosen) - sum(best)) / slots

    def note(self, row: Row) -> Account:
        """Take a reading of this expert's width."""
        account = self.accounts.get(row.name) or self._admit(row.name)
        counted = account.updates - account.read_at
        if not counted and row.updates == account.updates:
            return account
        width = row.ucb - row.lcb if row.updates else 0.0
        if account.read_at and row.updates == account.updates:
            gained = width_sum(account.read_at, account.width, row.updates, width)
        else:  # It is new to us, or its name has passed to another expert.
            gained = counted * width if counted else 0.0
        account.width_sum += gained
        self.sums.updates += max(row.updates - account.updates, 0)
        self.sums.width += (gained - counted * account.width) / self.sums.slots
        account.width, account.updates, account.read_at = width, row.updates, row.updates
        account.due = row.updates + 1 + row.updates // 2
        return account

    def admit(self, names: Iterable[str]) -> None:
        for name in names:
            self._admit(name)

    def keep_only(self, names: Iterable[str]) -> None:
        self.accounts = {name: self.accounts[name] for name in names}

    def regrets(self, contenders: Sequence[Row], lowest_lcb: float) -> dict[str, float]:
        """Those kinds of regret that can be told, by the last part of their tags.

        `contenders` are active experts that have been tried, the best of all among them.
        """
        sums, values = self.sums, {}
        leader = min(contenders, key=lambda row: (row.ucb, row.mean_loss), default=None)
        best, optimal_loss = leader.name if leader else "", self._optimal_loss
        if sums.all_optima_known:
            best = sums.members[0]
            optimal_loss = self._optima[best] if optimal_loss is None else optimal_loss
            values["top_m"] = sums.top_m
        if optimal_loss is not None:
            values["cumulative"] = sums.loss - sums.rounds * optimal_loss
        elif leader is not None:
            # L* lies over the lowest LCB and under the lowest UCB.
            lowest_lcb = min(lowest_lcb, *[row.lcb for row in contenders])
            values["estimate"] = sums.loss - sums.rounds * leader.mean_loss
            values["estimate_lower"] = sums.loss - sums.rounds * leader.ucb
            values["estimate_upper"] = sums.loss - sums.rounds * lowest_lcb
        own_widths = self.accounts[best].width_sum if best in self.accounts else 0.0
        if math.isfinite(own_widths + sums.width):
            values["bound"] = own_widths + sums.width
        return values

    def state_dict(self) -> dict[str, Any]:
        return {
            "sums": _plain(self.sums) | {"members": list(self.sums.members)},
            "accounts": {name: _plain(account) for name, account in self.accounts.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.sums = sums = Sums(**state["sums"])
        sums.all_optima_known &= all(name in self._optima for name in sums.members)
        sums.members = [name for name in sums.members if name in self._optima]
        self.accounts = {name: Account(**saved) for name, saved in state["accounts"].items()}

    def _read(self, name: str) -> None:
        try:
            row = self._row(name)
        except KeyError:  # An earlier observer has removed it.
            return
        self.note(row)

    def _admit(self, name: str) -> Account:
        if name not in self._optima:
            self.sums.all_optima_known = False
        elif name not in (members := self.sums.members):
            members.append(name)
            members.sort(key=self._optima.__getitem__)
        self.accounts[name] = account = Account()
        return account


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


def _plain(record: Account | Sums) -> dict[str, Any]:
    return {item.name: getattr(record, item.name) for item in fields(record)}
