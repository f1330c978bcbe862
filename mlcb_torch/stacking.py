"""A blend for classifiers that learns, class by class, which member to believe."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common import targets
from mlcb_torch._common.targets import is_binary, output_tensor
from mlcb_torch._common.tensors import snapshot, with_mixed
from mlcb_torch.blend import Blend

__all__ = ["StackedBlend"]

# docs/reference/method.md explains these. A change to them changes how a saved run goes on.
_LOG_FLOOR = 6.0
_RIDGE = 4.0
_FADING, _LONGEST_MEMORY = 6, 1000
_MOST_HARM = 20.0
_MOST_LOGITS = 600


class _FitState(TypedDict):
    names: list[str]
    rounds: int
    harm: float
    matrix: Tensor
    curvature: Tensor


class _Fit(NamedTuple):
    """Never written into, so that `mix` may read it from any thread."""

    names: list[str]
    rounds: int
    harm: float
    """A CUSUM of the cross-entropy that the shift has added, in nats."""
    matrix: Tensor
    """[features, classes], with an equal run of features for each name."""
    curvature: Tensor
    """[features, features]"""

    @classmethod
    def empty(cls) -> "_Fit":
        return cls([], 0, 0.0, torch.empty(0, 0, device="cpu"), torch.empty(0, 0, device="cpu"))

    @classmethod
    def from_state(cls, state: _FitState) -> "_Fit":
        matrix, curvature = snapshot((state["matrix"], state["curvature"]))
        return cls(list(state["names"]), state["rounds"], state["harm"], matrix, curvature)

    def state(self) -> _FitState:
        return _FitState(
            names=list(self.names),
            rounds=self.rounds,
            harm=self.harm,
            matrix=self.matrix.clone(),
            curvature=self.curvature.clone(),
        )

    def rows(self, names: list[str]) -> Tensor:
        """Where these members' features are."""
        width = 2 * self.matrix.shape[1]
        starts = np.array([self.names.index(name) * width for name in names])
        return torch.from_numpy((starts[:, None] + np.arange(width)).ravel())

    def among(self, names: list[str], classes: int) -> "_Fit":
        """The fit for other members. One that joins starts at zero."""
        if names == self.names and classes == self.matrix.shape[1]:
            return self
        count = 2 * classes * len(names)
        matrix = torch.zeros(count, classes, dtype=torch.float64, device="cpu")
        fit = _Fit(names, self.rounds, self.harm, matrix, matrix.new_zeros(count, count))
        staying = [name for name in names if name in self.names]
        if staying and classes == self.matrix.shape[1]:
            old, new = self.rows(staying), fit.rows(staying)
            fit.matrix[new] = self.matrix[old]
            fit.curvature[new[:, None], new] = self.curvature[old[:, None], old]
        return fit

    def stepped(self, features: Tensor, gradient: Tensor, added_loss: float) -> "_Fit":
        """One online Newton step. `gradient` is each example's loss's, in its logits."""
        harm = max(self.harm + added_loss, 0.0)
        if harm > _MOST_HARM:  # After a drift, unlearning takes far longer than starting again.
            return _Fit.empty()
        # The members keep learning, so what was seen of them early on must fade.
        kept = 1 - max(_FADING / (self.rounds + 1 + _FADING), 1 / _LONGEST_MEMORY)
        # Squared gradients stand in for the Hessian, which vanishes at a confident mistake.
        weighted = features * gradient.square().sum(1, keepdim=True)
        curvature = torch.addmm(self.curvature, weighted.T, features, beta=kept)
        damped = curvature.clone()
        damped.diagonal().add_(_RIDGE)
        root = torch.linalg.cholesky(damped.T)  # It is symmetric, and LAPACK reads by column.
        step = torch.cholesky_solve(features.T @ gradient, root)
        return _Fit(self.names, self.rounds + 1, harm, self.matrix - step, curvature)


class _Reading(NamedTuple):
    """One batch's advice, as the blend stood. All but `mean` is float64 on the CPU."""

    advice: Mapping[str, Any]
    mean: Tensor
    logits: Tensor
    """[batch, 1 + members, classes]: the mean's, then the members' in the order of their names."""
    features: Tensor
    fit: _Fit
    shift: Tensor


class StackedBlend(Blend):
    """For `Selector(blend=...)`: a `Blend` of classifiers, corrected where its members disagree.

    A weak model may still be the one to trust on some classes. So a linear map, learned online on
    cross-entropy, turns each member's departure from the mean into a shift of the logits.

    Outputs must be logits of shape [B, classes], or one logit per example, and `size` times the
    classes at most 600. No guarantee covers this.
    """

    def __init__(self, size: int = 6) -> None:
        super().__init__(size)
        self._fit = _Fit.empty()
        self._latest: tuple[_Reading, object, _Fit] | None = None
        """The last reading, for the step that follows, and the weights and fit that it is by."""

    def mix(self, advice: Mapping[str, Any]) -> Any:
        learned, fit = self._learned, self._fit
        reading = self._read(advice)
        self._latest = reading, learned, fit
        return with_mixed(next(iter(advice.values())), [_shifted(reading.mean, reading.shift)])

    def forget(self, name: str) -> None:
        super().forget(name)
        others = [other for other in self._fit.names if other != name]
        self._fit = self._fit.among(others, self._fit.matrix.shape[1])

    def state_dict(self) -> dict[str, Any]:
        return {"mean": super().state_dict(), "fit": self._fit.state()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        stacked = isinstance(state.get("fit"), Mapping)
        super().load_state_dict(state["mean"] if stacked else state)
        self._fit = _Fit.from_state(state["fit"]) if stacked else _Fit.empty()

    def prepare_step(self, advice: Mapping[str, Any], y: Any) -> Callable[[], None]:
        _, mean, logits, features, fit, shift = self._latest_reading(advice) or self._read(advice)
        wanted, counted = _label_chances(mean.cpu(), y.cpu())
        logits = logits.clamp(min=-1e4)  # Masked logits are −∞.
        # Before the shift and after it, the cross-entropy and its gradient in the logits.
        logs = torch.stack([logits[:, 0], logits[:, 0] + shift]).log_softmax(2)
        before, after = (logs * wanted).sum((1, 2)).neg().tolist()
        of_mean, of_shifted = logs.exp() * wanted.sum(1, keepdim=True) - wanted
        pulls = (logits[:, 1:] * of_mean.unsqueeze(1)).sum((0, 2)).tolist()
        pull_of = dict(zip(fit.names, pulls, strict=True))
        share_of = dict(zip(advice, self.weights(list(advice)), strict=True))
        usual = sum(share * pull_of[name] for name, share in share_of.items())
        scale = len(y) / counted  # Rows without a label count as the others do.

        def learn() -> None:
            self.learn({n: share * (pull_of[n] - usual) / counted for n, share in share_of.items()})
            if math.isfinite(added := (after - before) * scale):
                self._fit = fit.stepped(features, of_shifted * scale, added)

        return learn

    def _latest_reading(self, advice: Mapping[str, Any]) -> _Reading | None:
        latest, self._latest = self._latest, None
        if latest is None or latest[1] is not self._learned or latest[2] is not self._fit:
            return None
        return latest[0] if latest[0].advice is advice else None

    def _read(self, advice: Mapping[str, Any]) -> _Reading:
        mean, names = output_tensor(super().mix(advice)), sorted(advice)
        classes = self._classes(mean)
        # On the CPU, as not every device has float64.
        members = (output_tensor(advice[name]).to(mean) for name in names)
        logits = torch.stack([mean, *members], dim=1).cpu().double()
        if is_binary(mean):
            logits = functional.pad(logits.reshape(len(mean), len(names) + 1, 1), (1, 0))
        logs = logits.log_softmax(2)
        # Both halves lie in [−1, 1], so no member's logits can swamp the others'.
        floored = logs.clamp(min=-_LOG_FLOOR) / _LOG_FLOOR
        views = torch.cat([logs.exp(), floored - floored.mean(2, keepdim=True)], dim=2)
        features = (views[:, 1:] - views[:, :1]).flatten(1).nan_to_num()
        fit = self._fit.among(names, classes)
        return _Reading(advice, mean, logits, features, fit, features @ fit.matrix)

    def _classes(self, outputs: Tensor) -> int:
        if outputs.ndim not in (1, 2):
            raise ValueError(
                f"StackedBlend needs logits of shape [batch, classes], got {tuple(outputs.shape)}. "
                "Use Blend for other outputs."
            )
        classes = 2 if is_binary(outputs) else outputs.shape[1]
        self.check_classes(classes)
        return classes

    def check_classes(self, classes: int) -> None:
        """Raise if this many classes are too many: a step's time grows as the logits' cube."""
        if self.size * classes > _MOST_LOGITS:
            raise ValueError(
                f"StackedBlend takes at most {_MOST_LOGITS} logits in all, and {self.size} members "
                f"with {classes} classes have {self.size * classes}. Use fewer members, or a plain "
                "blend."
            )


def _label_chances(logits: Tensor, y: Tensor) -> tuple[Tensor, int]:
    """Each class's chance by each label, all 0 where it is skipped, and how many are not."""
    counted: Tensor | None = None
    if is_binary(logits):
        ones, counted = targets.binary_targets(logits, y)
        chances = torch.stack([1 - ones.flatten(), ones.flatten()], dim=1).double()
    elif y.shape == logits.shape:
        chances = y.double()
    else:
        labels, counted = targets.class_labels(logits, y)
        chances = logits.new_zeros(logits.shape, dtype=torch.float64)
        chances.scatter_(1, labels.unsqueeze(1), 1.0)
    if counted is None:
        return chances, len(chances)
    return chances * counted.view(-1, 1), max(int(counted.sum()), 1)


def _shifted(outputs: Tensor, shift: Tensor) -> Tensor:
    if is_binary(outputs):
        shift = (shift[:, 1] - shift[:, 0]).reshape(outputs.shape)
    return outputs + shift.to(outputs.dtype).to(outputs.device)
