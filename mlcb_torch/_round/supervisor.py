"""Runs the pool by the scheduler's plan, and carries on past the experts that fail."""

import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._round.batch import InputMemo, RoundData
from mlcb_torch._round.blame import AT_ONCE, IF_BROKEN, IF_SOUND, Blame, Trial
from mlcb_torch._round.faults import Fault
from mlcb_torch._round.pool import Pending, Pool, Scored
from mlcb_torch._round.scoring import Measurement, Scorer
from mlcb_torch._round.standings import Standings, all_failed
from mlcb_torch.blend import Blend

_ALLOWED_IN_A_STEP = {"diverged": AT_ONCE, "error": IF_BROKEN, "passing": IF_SOUND}


class Served(NamedTuple):
    advisor: str
    measurement: Measurement
    is_present_advice: bool
    """Whether it is the advisor's own advice, as of now, on the batch that is trained on."""
    teach_blend: Callable[[], None] | None


class _Submitted(NamedTuple):
    advisor: str
    pending: Pending
    is_present_advice: bool
    teach_blend: Callable[[], None] | None = None


class _Answer(NamedTuple):
    """The latest prediction, for the update that may follow it."""

    period: object
    outputs: Any
    advice: dict[str, Any]
    x: InputMemo | None


class Supervisor:
    """`predict` may run beside the other methods, which must take turns."""

    def __init__(
        self, pool: Pool, standings: Standings, scorer: Scorer, blend: Blend | None
    ) -> None:
        self._pool, self._standings, self._scorer, self._blend = pool, standings, scorer, blend
        self._blame = Blame()
        self._period = object()
        """Replaced whenever an expert or the ranking may have changed."""
        self._answer: _Answer | None = None
        self._unsettled: dict[str, tuple[str, int]] = {}
        """Failures to advise. They wait until no round is under way."""
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_answer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def predict(self, data: RoundData) -> tuple[Any, str]:
        period, advice = self._period, self._advise(data, data.x)
        data.confirm()
        if self._blend is None:
            outputs, memo = next(iter(advice.values())), None
        else:
            outputs, memo = self._blend.mix(advice), InputMemo(data.x)
        self._answer = _Answer(period, outputs, advice, memo)
        return outputs, next(iter(advice))

    def score(
        self,
        data: RoundData,
        served: Any,
        *,
        advise: bool,
        count_classes: bool,
        audited: Callable[[Collection[str]], list[str]],
    ) -> tuple[Served | None, dict[str, Scored]]:
        """Score what is served and the planned experts. They then await `learn` or `rewind`.

        Without `served`, the present advice is scored if `advise`. `audited` picks those whose
        advice is to be scored on the training batch too.
        """
        if self._scorer.awaits_first_batch(data.y):
            outputs, y = served, data.scored[1]
            if served is None and data.y.ndim > 1:  # Plain labels need no look at the outputs.
                outputs = self._sample_outputs(data)
            skipped = self._pool.skipped_label(self._standings.plan()[1], outputs, y)
            self._scorer.fit_to(outputs, y, skipped)
            self.settle()
        result: Served | None = None
        silent: set[str] = set()
        sitting_out: set[str] = set()
        while True:
            submitted = None
            if result is None and (advise or served is not None):
                submitted = self._submit_served(data, served, silent, count_classes)
            planned = [name for name in self._standings.plan()[0] if name not in sitting_out]
            audits, known = audited(planned), result or submitted
            if known is not None and known.is_present_advice and known.advisor in audits:
                audits.remove(known.advisor)
            try:
                outcomes = self._pool.play(planned, data, audits)
                data.confirm()
                measured = None if submitted is None else submitted.pending()
                if submitted is not None and isinstance(measured, Measurement):
                    result = Served(submitted.advisor, measured, *submitted[2:])
                scored = {name: got for name, got in outcomes.items() if isinstance(got, Scored)}
                if len(scored) == len(planned) and not isinstance(measured, Fault):
                    self._blame.note_good(data)
                    if unsized := self._standings.unsized(planned):
                        self._standings.tell_sizes(self._pool.sizes(unsized, data))
                    return result, scored
            except BaseException:
                self._pool.rewind(planned)
                raise
            self._pool.rewind(planned)
            if submitted is not None and isinstance(measured, Fault):
                self._fail_or_raise(submitted.advisor, measured, data, self._can_be_scored)
                silent.add(submitted.advisor)
                continue
            for name, outcome in outcomes.items():
                if isinstance(outcome, Fault):
                    self._fail_or_raise(name, outcome, data, self._can_play)
                    sitting_out.add(name)

    def learn(self, names: Collection[str]) -> dict[str, float | Fault | None]:
        """Each one's U after its step, or why the step failed."""
        try:
            return self._pool.learn({name: self._standings.regret_request(name) for name in names})
        finally:
            self._pool.rewind(names)  # Those whom an interrupt has kept from their steps.
            self.invalidate()

    def step_failures(self, steps: Mapping[str, Any]) -> dict[str, tuple[str, int]]:
        """For each whose step went wrong, why, and how many such failures retire it."""
        return {
            name: (step.reason, _ALLOWED_IN_A_STEP[step.kind])
            for name, step in steps.items()
            if isinstance(step, Fault)
        }

    def end_round(self, trained: list[str], data: RoundData) -> None:
        self._scorer.settle_default()
        self._pool.end_round(trained, data)
        self.invalidate()

    def invalidate(self) -> None:
        """Advice that was given so far no longer holds."""
        self._period, self._answer = object(), None

    def settle(self) -> None:
        if self._unsettled:
            with self._lock:
                unsettled, self._unsettled = self._unsettled, {}
            for name, (reason, allowed) in unsettled.items():
                self._standings.fail(name, reason, allowed)

    def _advise(self, data: RoundData, x: Any) -> dict[str, Any]:
        """The advice of those who serve, the advisor's first. The next best stand in if need be."""
        wanted = 1 if self._blend is None else self._blend.size
        unsettled = self._unsettled.copy()
        reasons = {name: why for name, (why, allowed) in unsettled.items() if allowed == AT_ONCE}
        while names := self._standings.advisors(wanted, reasons):
            advice = {}
            for name, outputs in zip(names, self._pool.advise(names, data, x), strict=True):
                if not isinstance(outputs, Fault):
                    advice[name] = outputs
                    continue
                data.confirm()
                allowed = self._failures_allowed(name, outputs, RoundData(x), self._can_advise)
                reasons[name] = outputs.reason
                with self._lock:
                    self._unsettled[name] = outputs.reason, allowed
            if advice:
                return advice
        raise all_failed(reasons, for_good=False)

    def _sample_outputs(self, data: RoundData) -> Any:
        return next(iter(self._advise(data, data.scored[0]).values()))

    def _submit_served(
        self, data: RoundData, served: Any, silent: Collection[str], count_classes: bool
    ) -> _Submitted | None:
        """None if nobody is left to ask."""
        (x, y), answer = data.scored, self._answer
        if answer is not None and answer.period is not self._period:
            answer = None
        if self._blend is None and served is None:
            for advisor in self._standings.advisors(1, silent):
                pending = self._pool.score_advice(advisor, data, count_classes)
                return _Submitted(advisor, pending, data.score_on is None)
            return None
        if self._blend is None:
            pending = self._submit_outputs(served, data, y, count_classes)
            if answer is None or served is not answer.outputs:
                return _Submitted(self._standings.plan()[1], pending, False)
            return _Submitted(next(iter(answer.advice)), pending, data.score_on is None)
        is_known = answer is not None and answer.x is not None and answer.x.matches(x)
        advice = answer.advice if answer is not None and is_known else self._advise(data, x)
        self.settle()
        outputs = _or_bad_batch(partial(self._blend.mix, advice)) if served is None else served
        pending = self._submit_outputs(outputs, data, y, count_classes)
        measured = pending()  # The blend's own loss must not meet a bad label first.
        y = self._scorer.marking_skipped(y) if self._blend.has_default_loss else y
        teach = _or_bad_batch(partial(self._blend.prepare_step, advice, y))
        return _Submitted(next(iter(advice)), lambda: measured, False, teach)

    def _submit_outputs(self, outputs: Any, data: RoundData, y: Any, count: bool) -> Pending:
        read = _or_bad_batch(lambda: self._scorer.submit(outputs, data, y, count))
        return partial(_or_bad_batch, read)

    def _fail_or_raise(self, name: str, fault: Fault, data: RoundData, copes: Trial) -> None:
        self._standings.fail(name, fault.reason, self._failures_allowed(name, fault, data, copes))

    def _failures_allowed(self, name: str, fault: Fault, data: RoundData, copes: Trial) -> int:
        return self._blame.failures_allowed(
            name, fault, data, self._standings.history(name), copes, self._can_advise
        )

    def _can_advise(self, name: str, data: RoundData) -> bool:
        return not isinstance(self._pool.advise([name], data, data.x)[0], Fault)

    def _can_be_scored(self, name: str, data: RoundData) -> bool:
        return isinstance(self._pool.score_advice(name, data)(), Measurement)

    def _can_play(self, name: str, data: RoundData) -> bool:
        try:
            return isinstance(self._pool.play([name], data)[name], Scored)
        finally:
            self._pool.rewind([name])


def _or_bad_batch(work: Callable[[], Any]) -> Any:
    """No single expert answers for what the user or a blend has served."""
    try:
        return work()
    except Refusal:
        raise
    except Exception as error:
        reraise_interrupt(error)
        raise ValueError(f"What was served cannot be scored: {error}") from error
