"""Runs experts by name, and turns whatever goes wrong in one of them into a `Fault`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from mlcb_torch._round.batch import RoundData
from mlcb_torch._round.scoring import ScoreError, Scorer, require_servable
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert
from mlcb_torch.experts.protocol import Joinable, JointSteps, Played, Weighted


class Fault(NamedTuple):
    reason: str
    diverged: bool
    """It gave numbers that are not finite, rather than refusing the batch."""

    @classmethod
    def of(cls, error: Exception) -> "Fault":
        if isinstance(error, FloatingPointError):
            return cls(str(error), True)
        return cls(f"{type(error).__name__}: {error}", False)


class Pool:
    """The experts of this process. Every method answers for each name that it is asked about."""

    def __init__(self, scorer: Scorer, fast: bool) -> None:
        self._scorer, self._fast = scorer, fast
        self._experts: dict[str, Expert] = {}
        self._joint: dict[str, JointSteps] = {}
        """Those that take the fast path."""
        self._holders: dict[int, str] = {}
        """Who holds each expert object and trainable tensor, by id."""
        self._scores: dict[str, np.ndarray] = {}
        """Of the experts that have played and not yet learned."""

    def add(self, name: str, expert: Expert) -> None:
        if not isinstance(expert, Expert):
            raise TypeError(
                f"{name!r} is a {type(expert).__name__}, not an expert. "
                "Wrap a model as TorchExpert(model, optimizer)."
            )
        parts: list[object] = [expert]
        if isinstance(expert, Weighted):
            parts += expert.trained_weights()
        for part in parts:
            if (holder := self._holders.get(id(part))) is not None:
                raise ValueError(
                    f"{name!r} shares trainable state with {holder!r}, so training one would "
                    "change the other. Give each its own model, or freeze what they share."
                )
        self._holders.update(dict.fromkeys(map(id, parts), name))
        self._experts[name] = expert
        if self._fast and isinstance(expert, Joinable) and (steps := expert.joint_steps()):
            self._joint[name] = steps

    def remove(self, name: str) -> None:
        self._experts.pop(name, None)
        self._joint.pop(name, None)
        self._holders = {part: holder for part, holder in self._holders.items() if holder != name}

    def advise(self, name: str, x: Any) -> Any:
        """The expert's safe advice, or a `Fault`."""
        try:
            if name not in self._joint:
                return require_servable(self._experts[name].advise(x))
            (advice,) = self._joint[name].advise([self._experts[name]], x)
            return Fault.of(advice) if isinstance(advice, Exception) else require_servable(advice)
        except Exception as error:
            return Fault.of(error)

    def play(self, names: Sequence[str], data: RoundData) -> dict[str, Feedback | Fault]:
        """Score these experts on a batch. Each must then learn or be rewound."""
        outcomes: dict[str, Feedback | Fault] = {}
        together = self._together(names, "play", data.x, data.y)
        played = {}
        for name in names:
            expert = self._experts[name]
            try:
                outputs = together.get(name) or Played(expert.play(data.x, data.y))
            except Exception as error:
                outputs = error
            if isinstance(outputs, Exception):
                outcomes[name] = Fault.of(outputs)
            else:
                played[name] = outputs.outputs
                if outputs.loss is not None and not math.isfinite(outputs.loss.item()):
                    try:
                        expert.rewind()
                        played[name] = expert.play(data.x, data.y)
                    except Exception as error:
                        del played[name]
                        outcomes[name] = Fault.of(error)
        measure = self._scorer.measure
        counted = self._scorer.try_counting_errors(list(played.values()), data.y)
        for position, (name, outputs) in enumerate(played.items()):
            try:
                measured = counted[position] if counted else measure(outputs, data.y)
                self._scores[name], outcomes[name] = measured
                if data.score_on is not None:
                    x, y = data.score_on
                    outcomes[name] = measure(self._experts[name].advise(x), y).feedback
            except ScoreError:
                raise
            except Exception as error:
                outcomes[name] = Fault.of(error)
        return {name: outcomes[name] for name in names}

    def sizes(self, names: Sequence[str], x: Any) -> dict[str, int]:
        """Each model's size, or 0 where it is not known."""
        sizes = dict.fromkeys(names, 0)
        for name in names:
            if isinstance(expert := self._experts[name], Weighted):
                with suppress(Exception):  # A size is only a hint, and no reason to fail.
                    sizes[name] = expert.weight_uses(x)
        return sizes

    def rewind(self, names: Iterable[str]) -> None:
        for name in names:
            if (expert := self._experts.get(name)) is not None:
                self._scores.pop(name, None)
                expert.rewind()

    def learn(self, asked: Mapping[str, tuple[int, float]]) -> dict[str, float | Fault | None]:
        """Step these experts. Each answers with its U at the (n, δ) that is asked of it."""
        errors = self._together(asked, "learn")
        outcomes: dict[str, float | Fault | None] = {}
        for name in asked:
            expert, scores = self._experts[name], self._scores.pop(name)
            try:
                if name not in self._joint:
                    expert.learn(torch.from_numpy(scores).double())
                elif errors[name] is not None:
                    raise errors[name]
                outcomes[name] = _checked_regret(expert.regret_bound(*asked[name]))
            except Exception as error:
                self.rewind([name])
                outcomes[name] = Fault.of(error)
        return outcomes

    def export(self, name: str) -> nn.Module:
        return self._experts[name].export()

    def state_dict(self) -> dict[str, Any]:
        return {name: expert.state_dict() for name, expert in self._experts.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for name, expert in self._experts.items():
            try:
                expert.load_state_dict(state[name])
            except (KeyError, RuntimeError, ValueError) as error:
                raise ValueError(
                    f"The saved state does not fit the expert {name!r}. "
                    f"Build it as it was when the state was saved. ({error})"
                ) from error

    def _together(self, names: Iterable[str], stage: str, *batch: Any) -> dict[str, Any]:
        """The outcomes of one stage, for those who can be run jointly."""
        groups: dict[JointSteps, list[str]] = {}
        for name in names:
            if name in self._joint:
                groups.setdefault(self._joint[name], []).append(name)
        outcomes: dict[str, Any] = {}
        for steps, group in groups.items():
            experts = [self._experts[name] for name in group]
            outcomes.update(zip(group, getattr(steps, stage)(experts, *batch), strict=True))
        return outcomes


def _checked_regret(regret: float | None) -> float | None:
    if regret is not None and not 0 <= regret <= math.inf:
        raise ValueError(f"regret_bound must not be negative or NaN, got {regret!r}")
    return None if regret is None else float(regret)
