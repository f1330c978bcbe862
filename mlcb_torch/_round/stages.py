"""What is done to the experts where they live. Whatever goes wrong in one becomes a `Fault`."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import torch

from mlcb_torch._common.describing import describe
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.readback import DeferredChecks
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._pool.member import Member
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.scoring import require_servable

Members = Mapping[str, Member]

_CPU = torch.device("cpu")


class Traits(NamedTuple):
    """What all ranks must know of an expert, once it is built."""

    params: dict[str, Any]
    is_fixed: bool
    is_repairable: bool
    loss_scale: str
    """The same for two experts whose own losses are on one scale, as far as can be told."""


class Stepped(NamedTuple):
    regret: float | None
    """Its U after the step."""
    seconds: float


def traits(members: Members) -> dict[str, Traits]:
    found = {}
    for name, member in members.items():
        step, params = getattr(member.expert, "step", None), getattr(member.expert, "params", None)
        scale = describe(step) if isinstance(step, FunctionType | partial) else name
        is_repairable = member.repairable is not None
        found[name] = Traits(dict(params or {}), member.is_fixed, is_repairable, scale)
    return found


def run(
    stage: str,
    names: Sequence[str],
    members: Members,
    batch: Batch,
    inputs: Sequence[Any] = (),
    timed: bool = False,
) -> dict[str, Any]:
    """One method of `JointSteps` for all these, in groups where they can join and are not timed."""
    groups: dict[Any, dict[str, Any]] = {}
    for name in names:
        member = members[name]
        device = None if member.weighted is None else member.weighted.device
        groups.setdefault((member.steps, device, timed and name), {})[name] = member.expert
    answers: dict[str, Any] = {}
    for (steps, device, alone), experts in groups.items():
        start = time.perf_counter() if timed else 0.0
        try:
            moved = list(map(batch.on, (device, device), inputs))
            if device is None or device == _CPU or not inputs:  # `device.type` is slow.
                results = getattr(steps, stage)(list(experts.values()), *moved)
            else:
                with guarding_indices(device):
                    results = getattr(steps, stage)(list(experts.values()), *moved)
        except Exception as error:
            results = [error] * len(experts)
        if timed:
            members[alone].seconds += time.perf_counter() - start
        for name, result in zip(experts, results, strict=True):
            if isinstance(result, Exception):
                is_step = stage != "advise" and members[name].has_step
                result = Fault.of(result, "step" if is_step else "expert")
            answers[name] = result
    return answers


def advise(batch: Batch, x: Any, members: Members) -> dict[str, Any]:
    """Each one's advice on `x`, a part of `batch`, if it is fit to be served."""
    with DeferredChecks() as checks:
        advice = _servable_advice(batch, x, members)
    return advice if checks.passed() else _servable_advice(batch, x, members)


def learn(
    batch: Batch, requests: Mapping[str, tuple[int, float]], timed: bool, members: Members
) -> dict[str, Stepped | Fault]:
    """Step those who have played. Each answers with its U at the (n, δ) that is asked of it."""
    outcomes = run("learn", list(members), members, batch, timed=timed)
    for name, member in members.items():
        try:
            if outcomes[name] is None:
                member.is_playing = False
                regret = member.expert.regret_bound(*requests[name])
                outcomes[name] = Stepped(
                    regret if regret is None else _valid(regret), member.seconds
                )
        except Exception as error:
            outcomes[name] = Fault.of(error)
        if member.is_playing:
            member.rewind()
    return outcomes


def sizes(batch: Batch, members: Members) -> dict[str, int]:
    """Each model's size, or 0 where it is not known."""
    found = dict.fromkeys(members, 0)
    for name, member in members.items():
        try:
            if (expert := member.weighted) is not None:
                found[name] = expert.weight_uses(batch.on(expert.device, batch.x))
        except Exception as error:  # A size is only a hint, and no reason to fail.
            reraise_interrupt(error)
    return found


def repair(batch: Batch, members: Members) -> dict[str, str | None]:
    """What each did about its poor advice, if anything."""
    remedies: dict[str, str | None] = dict.fromkeys(members)
    for name, member in members.items():
        assert member.repairable is not None
        try:
            device = None if member.weighted is None else member.weighted.device
            remedies[name] = member.repairable.repair_advice(batch.on(device, batch.x))
        except Exception as error:  # The round's steps are taken, and the expert is as it was.
            reraise_interrupt(error)
    return remedies


def _servable_advice(batch: Batch, x: Any, members: Members) -> dict[str, Any]:
    advice = run("advise", list(members), members, batch, (x,))
    for name, outputs in advice.items():
        try:
            if not isinstance(outputs, Fault):
                require_servable(outputs)
        except Exception as error:
            advice[name] = Fault.of(error)
    return advice


def _valid(regret: float) -> float:
    if not 0 <= regret <= math.inf:
        raise FloatingPointError(f"its regret_bound must not be negative or NaN, got {regret!r}")
    return float(regret)
