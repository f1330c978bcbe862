"""Runs experts by name, and turns whatever goes wrong in one of them into a `Fault`."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.readback import DeferredChecks, later
from mlcb_torch._round import suitability
from mlcb_torch._round.batch import RoundData
from mlcb_torch._round.faults import Fault
from mlcb_torch._round.residence import Builder, Member, Residence
from mlcb_torch._round.saving import load_experts
from mlcb_torch._round.scoring import Measurement, Scorer, require_servable
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert
from mlcb_torch.experts.protocol import Played

Pending = Callable[[], Measurement | Fault]
"""A score that is read from the device, or from another rank, when it is called."""
_JOINTLY, _EXPERT = attrgetter("jointly"), attrgetter("expert")


class Scored(NamedTuple):
    """What one expert scored in a round, before its step."""

    own: Feedback
    """Its training pass."""
    advice: Feedback | None
    """Its advice on the same batch, if that was asked for."""
    held_out: Feedback | None
    """Its advice on `score_on`."""
    repairable: bool


@dataclass(slots=True)
class _AwaitingStep:
    member: Member
    jointly: bool
    scores: np.ndarray | None = None


class Pool:
    """The experts of this process. Every method answers for each name that it is asked about."""

    def __init__(self, scorer: Scorer, residence: Residence) -> None:
        self._scorer, self._residence = scorer, residence
        self._awaiting: dict[str, _AwaitingStep] = {}
        self._vetted: set[str] = set()

    def add(self, name: str, expert: Expert | Builder) -> None:
        self._residence.add(name, expert)

    def remove(self, name: str) -> None:
        self._residence.remove(name)
        self._vetted.discard(name)

    def advise(self, names: Sequence[str], data: RoundData, x: Any) -> list[Any]:
        """Each one's advice on `x`, a part of `data`, or a `Fault`."""
        members = self._residence.fetch(names)
        with DeferredChecks() as checks:
            advice = list(map(_servable, _advise(members, data, x)))
        return advice if checks.passed() else list(map(_servable, _advise(members, data, x)))

    def score_advice(self, name: str, data: RoundData, count_classes: bool = False) -> Pending:
        (member,) = self._residence.fetch([name])
        return self._submit_advice(member, data, *data.scored, count_classes)

    def play(
        self, names: Sequence[str], data: RoundData, audited: Collection[str] = ()
    ) -> dict[str, Scored | Fault]:
        """Score these experts on a batch, and the advice of the `audited` too.

        Afterwards all of them must learn, or all be rewound.
        """
        members = self._residence.fetch(names)
        audits, held_out = {}, {}
        for name, member in zip(names, members, strict=True) if audited or data.score_on else ():
            if name in audited:
                audits[name] = self._submit_advice(member, data, data.x, data.y)
            if data.score_on:
                held_out[name] = self._submit_advice(member, data, *data.score_on)
        outcomes: dict[str, Scored | Fault] = {}
        for name, own in zip(names, self._score_training_passes(names, members, data), strict=True):
            awaiting = self._awaiting[name]
            advice = audits[name]() if name in audits else None
            held = held_out[name]() if held_out else None
            checked = (each := awaiting.member.repairable) is not None and not each.is_guaranteed
            outcomes[name] = _scored(own, advice, held, checked)
            awaiting.scores = own.scores if isinstance(own, Measurement) else None
        return outcomes

    def rewind(self, names: Iterable[str]) -> None:
        for name in names:
            if (awaiting := self._awaiting.pop(name, None)) is not None:
                awaiting.member.expert.rewind()

    def learn(self, asked: Mapping[str, tuple[int, float]]) -> dict[str, float | Fault | None]:
        """Step these experts. Each answers with its U at the (n, δ) that is asked of it."""
        waiting = [self._awaiting[name] for name in asked]
        for name in asked:
            self._residence.note_change(name)
        errors = _run(
            [each.member for each in waiting],
            lambda steps, experts, device: steps.learn(experts),
            lambda at, device: waiting[at].member.expert.learn(_as_tensor(waiting[at].scores)),
            jointly=all(map(_JOINTLY, waiting)),
            guarded=False,
        )
        outcomes: dict[str, float | Fault | None] = {}
        for name, each, error in zip(asked, waiting, errors, strict=True):
            try:
                if isinstance(error, Exception):
                    raise error
                regret = each.member.expert.regret_bound(*asked[name])
                outcomes[name] = None if regret is None else _checked_regret(regret)
                del self._awaiting[name]
            except Exception as failure:
                outcomes[name] = Fault.of(failure)
                self.rewind([name])
        return outcomes

    def sizes(self, names: Sequence[str], data: RoundData) -> dict[str, int]:
        """Each model's size, or 0 where it is not known."""
        sizes = dict.fromkeys(names, 0)
        for name, member in zip(names, self._residence.fetch(names), strict=True):
            try:
                if member.weighted is not None:
                    sizes[name] = member.weighted.weight_uses(data.on(member.device, data.x))
            except Exception as error:  # A size is only a hint, and no reason to fail.
                reraise_interrupt(error)
        return sizes

    def skipped_label(self, name: str, outputs: Any, y: Any) -> int | None:
        """The label other than −100 that this expert's loss skips, if any."""
        return suitability.skipped_label(self._residence.fetch([name])[0].expert, outputs, y)

    def repair(self, name: str, data: RoundData) -> str | None:
        """What the expert did about its poor advice, if anything."""
        (member,) = self._residence.fetch([name])
        assert member.repairable is not None
        try:
            return member.repairable.repair_advice(data.on(member.device, data.x))
        except Exception as error:  # The round's steps are taken, and the expert is as it was.
            reraise_interrupt(error)
            return None

    def end_round(self, trained: Sequence[str], data: RoundData) -> None:
        """The moment at which experts may change places."""

    def export(self, name: str) -> nn.Module:
        return self._residence.fetch([name])[0].expert.export()

    def load(self, states: Mapping[str, Any]) -> None:
        load_experts(self._residence, states)

    def _submit_advice(
        self, member: Member, data: RoundData, x: Any, y: Any, count_classes: bool = False
    ) -> Pending:
        with DeferredChecks() as checks:
            (advice,) = _advise([member], data, x)
        pending = self._submit(advice, data, y, count_classes)

        def result() -> Measurement | Fault:
            if checks.passed():
                return pending()
            return self._submit(_advise([member], data, x)[0], data, y, count_classes)()

        return result

    def _score_training_passes(
        self, names: Sequence[str], members: list[Member], data: RoundData
    ) -> Sequence[Measurement | Fault]:
        with DeferredChecks() as checks:
            played = self._start(names, members, data, jointly=True)
        shared = {
            id(p.loss): p.loss for p in played if isinstance(p, Played) and p.loss is not None
        }
        losses = list(map(later, shared.values()))
        read = self._submit_all(names, members, played, data)
        if checks.passed() and all(math.isfinite(loss().item()) for loss in losses):
            return read()
        # Alone and with each check made at once, an error shows whose it is.
        self.rewind(names)
        played = self._start(names, members, data, jointly=False)
        return self._submit_all(names, members, played, data)()

    def _start(
        self, names: Sequence[str], members: list[Member], data: RoundData, jointly: bool
    ) -> list[Played | Exception]:
        for name, member in zip(names, members, strict=True):
            self._awaiting[name] = _AwaitingStep(member, jointly)
        x, y, on = data.x, data.y, data.on
        return _run(
            members,
            lambda steps, experts, device: steps.play(experts, on(device, x), on(device, y)),
            lambda at, device: Played(members[at].expert.play(on(device, x), on(device, y))),
            jointly,
        )

    def _submit_all(
        self, names: Sequence[str], members: list[Member], played: list[Any], data: RoundData
    ) -> Callable[[], Sequence[Measurement | Fault]]:
        outputs = [each.outputs if isinstance(each, Played) else each for each in played]
        if not self._vetted.issuperset(names):
            for name, member, each in zip(names, members, outputs, strict=True):
                if name not in self._vetted and not isinstance(each, Exception):
                    self._scorer.vet(name, member.expert, member.device, data, each)
                    self._vetted.add(name)
        if measured := self._scorer.try_together(outputs, data.y):
            return lambda: measured
        pending = [self._submit(each, data, data.y) for each in outputs]
        return lambda: [read() for read in pending]

    def _submit(
        self, outputs: Any, data: RoundData, y: Any, count_classes: bool = False
    ) -> Pending:
        if isinstance(outputs, Exception):
            return _ready(Fault.of(outputs))
        try:
            read = self._scorer.submit(outputs, data, y, count_classes)
        except Exception as error:
            return _ready(Fault.of(error))

        def result() -> Measurement | Fault:
            try:
                return read()
            except Exception as error:
                return Fault.of(error)

        return result


def _run(
    members: Sequence[Member],
    together: Callable[[Any, list[Expert], Any], list[Any]],
    alone: Callable[[int, Any], Any],
    jointly: bool = True,
    guarded: bool = True,
) -> list[Any]:
    """One stage for all, in groups where they can join. An error stands in its expert's place."""
    keys = [(member.steps if jointly else None, member.device) for member in members]
    if keys and keys[0][0] is not None and keys.count(keys[0]) == len(keys):
        steps, device = keys[0]
        try:
            with guarding_indices(device if guarded else None):
                return together(steps, list(map(_EXPERT, members)), device)
        except Exception as error:  # Such as no room on the device for the batch.
            reraise_interrupt(error)
            return [error] * len(members)
    groups: dict[Any, list[int]] = {}
    outcomes: list[Any] = [None] * len(members)
    for position, (steps, device) in enumerate(keys):
        if steps is not None:
            groups.setdefault((steps, device), []).append(position)
            continue
        try:
            with guarding_indices(device if guarded else None):
                outcomes[position] = alone(position, device)
        except Exception as error:
            reraise_interrupt(error)
            outcomes[position] = error
    for positions in groups.values():
        answers = _run([members[at] for at in positions], together, alone, guarded=guarded)
        for position, answer in zip(positions, answers, strict=True):
            outcomes[position] = answer
    return outcomes


def _advise(members: Sequence[Member], data: RoundData, x: Any) -> list[Any]:
    return _run(
        members,
        lambda steps, experts, device: steps.advise(experts, data.on(device, x)),
        lambda at, device: members[at].expert.advise(data.on(device, x)),
    )


def _scored(own: Any, advice: Any, held_out: Any, repairable: bool) -> Scored | Fault:
    """Each of the three is a `Measurement` or a `Fault`, and the last two may be None."""
    for result in (own, advice, held_out):
        if isinstance(result, Fault):
            return result
    return Scored(
        own.feedback, advice and advice.feedback, held_out and held_out.feedback, repairable
    )


def _servable(advice: Any) -> Any:
    if isinstance(advice, Exception):
        return Fault.of(advice)
    try:
        require_servable(advice)
    except Exception as error:
        return Fault.of(error)
    return advice


def _ready(result: Measurement | Fault) -> Pending:
    return lambda: result


def _as_tensor(scores: np.ndarray | None) -> torch.Tensor:
    assert scores is not None
    return torch.from_numpy(scores).double()


def _checked_regret(regret: float) -> float:
    if not 0 <= regret <= math.inf:
        raise FloatingPointError(f"its regret_bound must not be negative or NaN, got {regret!r}")
    return float(regret)
