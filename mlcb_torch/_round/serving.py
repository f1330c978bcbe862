"""Answers a request with the advisor's advice, or with the next best's if the advisor fails."""

from functools import partial
from typing import Any, NamedTuple

from mlcb_torch._common.locks import Lock
from mlcb_torch._diagnostics.blame import AT_ONCE, Blame, Suspect
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._pool.protocol import Pool
from mlcb_torch._round import stages
from mlcb_torch._round.batch import Batch, InputMemo
from mlcb_torch._round.roster import Roster, all_failed
from mlcb_torch.blend import Blend


class Answer(NamedTuple):
    """The latest prediction, for the update that may follow it."""

    period: object
    outputs: Any
    advice: dict[str, Any]
    """Of those who served, the advisor's first."""
    x: InputMemo | None


class Serving:
    """`answer` may run beside a round. Whoever adds, removes or loads an expert holds `lock`."""

    def __init__(self, pool: Pool, roster: Roster, blame: Blame, blend: Blend | None) -> None:
        self._pool, self._roster, self._blame, self._blend = pool, roster, blame, blend
        self.lock = Lock()
        self.period = object()
        """To be replaced whenever an expert or the ranking may have changed."""
        self.latest: Answer | None = None
        self.unsettled: dict[str, tuple[str, int]] = {}
        """Failures to advise. They wait until no round is under way."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest": None}

    def answer(self, batch: Batch) -> tuple[Any, str]:
        with self.lock:
            period, advice = self.period, self.advice(batch, batch.x)
            batch.confirm()
            if self._blend is None:
                outputs, memo = next(iter(advice.values())), None
            else:
                outputs, memo = self._blend.mix(advice), InputMemo(batch.x)
            self.latest = Answer(period, outputs, advice, memo)
        return outputs, next(iter(advice))

    def advice(self, batch: Batch, x: Any) -> dict[str, Any]:
        """Of those who serve, the advisor's first."""
        wanted = 1 if self._blend is None else self._blend.size
        with self.lock:
            failed = {}
            for name, (reason, allowed) in self.unsettled.items():
                if allowed == AT_ONCE:
                    failed[name] = reason
            while names := self._roster.advisors(wanted, failed):
                found = self._pool.gather(names, partial(stages.advise, batch, x), serving=True)
                advice = {}
                for name in names:
                    if not isinstance(found[name], Fault):
                        advice[name] = found[name]
                        continue
                    batch.confirm()
                    failed[name] = found[name].reason
                    allowed = self._blame.strikes_allowed(
                        self._suspect(name, found[name]), Batch(x)
                    )
                    self.unsettled[name] = failed[name], allowed
                if advice:
                    return advice
        raise all_failed(failed, for_good=False)

    def settle(self) -> None:
        """Record the failures to advise. No round may be under way."""
        with self.lock:
            unsettled, self.unsettled = self.unsettled, {}
            for name, (reason, allowed) in unsettled.items():
                self._roster.fail(name, reason, allowed)

    def can_advise(self, name: str, x: Any, serving: bool = False) -> bool:
        batch = Batch(x)
        advice = self._pool.gather([name], partial(stages.advise, batch, batch.x), serving)
        return not isinstance(advice[name], Fault)

    def _suspect(self, name: str, fault: Fault) -> Suspect:
        return Suspect(
            name,
            fault,
            *self._roster.history(name),
            is_drawn=False,
            witnesses=[other for other in self._roster.ranking() if other != name],
            copes=lambda other, batch: self.can_advise(other, batch.x, serving=True),
            can_advise=partial(self.can_advise, name, serving=True),
        )
