"""Runs experts by name, and turns whatever goes wrong in one of them into a `Fault`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlcb_torch._batch import RoundData
from mlcb_torch._tensors import is_servable
from mlcb_torch._yardstick import ScoreError, Yardstick
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert, TorchExpert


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

    def __init__(self, yardstick: Yardstick, fast: bool) -> None:
        self._yardstick, self._fast = yardstick, fast
        self._experts: dict[str, Expert] = {}
        self._holders: dict[int, str] = {}
        """Who holds each expert object and trainable tensor, by id."""
        self._scores: dict[str, Tensor] = {}
        """Of the experts that have played and not yet learned."""

    def add(self, name: str, expert: Expert) -> None:
        if not isinstance(expert, Expert):
            raise TypeError(
                f"{name!r} is a {type(expert).__name__}, not an expert. "
                "Wrap a model as TorchExpert(model, optimizer)."
            )
        parts: list[object] = [expert]
        if isinstance(expert, TorchExpert):
            parts += [weight for weight in expert.model.parameters() if weight.requires_grad]
        for part in parts:
            if (holder := self._holders.get(id(part))) is not None:
                raise ValueError(
                    f"{name!r} shares trainable state with {holder!r}, so training one would "
                    "change the other. Give each its own model, or freeze what they share."
                )
        self._holders.update(dict.fromkeys(map(id, parts), name))
        self._experts[name] = expert

    def remove(self, name: str) -> None:
        self._experts.pop(name, None)
        self._holders = {part: holder for part, holder in self._holders.items() if holder != name}

    def advise(self, name: str, x: Any) -> Any:
        """The expert's safe advice, or a `Fault`."""
        try:
            return _servable(self._experts[name].advise(x))
        except Exception as error:
            return Fault.of(error)

    def play(self, names: Sequence[str], data: RoundData) -> dict[str, Feedback | Fault]:
        outcomes: dict[str, Feedback | Fault] = {}
        for name in names:
            expert = self._experts[name]
            try:
                outputs = _servable(expert.play(data.x, data.y))
                with torch.no_grad():
                    self._scores[name], outcomes[name] = self._yardstick.measure(outputs, data.y)
                    if data.score_on is not None:
                        advice = _servable(expert.advise(data.score_on[0]))
                        outcomes[name] = self._yardstick.measure(advice, data.score_on[1])[1]
            except ScoreError:
                raise
            except Exception as error:
                self.rewind([name])
                outcomes[name] = Fault.of(error)
        return outcomes

    def rewind(self, names: Iterable[str]) -> None:
        for name in names:
            if (expert := self._experts.get(name)) is not None:
                self._scores.pop(name, None)
                expert.rewind()

    def learn(self, asked: Mapping[str, tuple[int, float]]) -> dict[str, float | Fault | None]:
        """Step these experts. Each answers with its U at the (n, δ) that is asked of it."""
        experts = {name: self._experts[name] for name in asked}
        # A subclass may have its own `learn`.
        joint = [e for e in experts.values() if self._fast and type(e) is TorchExpert]
        errors: Mapping[Any, Exception] = TorchExpert._learn_together(joint)
        outcomes: dict[str, float | Fault | None] = {}
        for name, expert in experts.items():
            scores = self._scores.pop(name)
            try:
                if expert not in joint:
                    expert.learn(scores)
                elif expert in errors:
                    raise errors[expert]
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


def _servable(outputs: Any) -> Any:
    if not is_servable(outputs):
        raise FloatingPointError("its outputs contain NaN or infinity")
    return outputs


def _checked_regret(regret: float | None) -> float | None:
    if regret is not None and not 0 <= regret <= math.inf:
        raise ValueError(f"regret_bound must not be negative or NaN, got {regret!r}")
    return None if regret is None else float(regret)
