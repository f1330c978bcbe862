"""Online convex optimisation as torch optimizers, each with the regret bound that it earns.

    optimizer = ProjectedOGD(model.parameters(), radius=1.0)
    TorchExpert(model, optimizer, loss=loss, averaging="uniform",
                regret_bound=optimizer.regret_bound)

U holds on every sequence of losses that are convex in the weights. Each parameter group lives in
its own ball about the origin, and is moved into it when it is added.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from mlcb_torch._common.checks import number

__all__ = ["ProjectedOGD", "ProjectedOMD"]

_Group = dict[str, Any]


class _OnBall(Optimizer, ABC):
    def __init__(self, params: ParamsT, radius: float, lipschitz: float | None, p: float) -> None:
        # The running figures sit in the groups, so `state_dict` saves them as they are.
        running = {"steps": 0, "largest_gradient": 0.0, "squared_gradients": 0.0}
        super().__init__(params, {"radius": radius, "lipschitz": lipschitz, "p": p, **running})

    @abstractmethod
    def _descend(self, group: _Group, weights: Tensor, gradient: Tensor) -> Tensor:
        """The new weights before their projection. The tensors are flat."""

    @abstractmethod
    def _group_bound(self, group: _Group, updates: int) -> float: ...

    def regret_bound(self, updates: int, delta: float) -> float:
        """U(n), for any δ. It widens if a gradient has been larger than `lipschitz`."""
        return sum(self._group_bound(group, updates) for group in self.param_groups)

    def add_param_group(self, param_group: _Group) -> None:
        settings = self.defaults | param_group
        number("radius", settings["radius"])
        if settings["lipschitz"] is not None:
            number("lipschitz", settings["lipschitz"])
        if number("p", settings["p"], 1, 2, closed=True) == 1:
            raise ValueError("p must be above 1 and at most 2, got 1.")
        super().add_param_group(param_group)
        weights = _trainable(self.param_groups[-1])
        if weights and not any(map(is_lazy, weights)):
            with torch.no_grad():
                _project_into(weights, _flat(weights), settings)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def _step_group(self, group: _Group) -> None:
        weights = _trainable(group)
        if all(weight.grad is None for weight in weights):
            return
        gradient = _flat(
            [torch.zeros_like(w) if w.grad is None else w.grad.to_dense() for w in weights]
        )
        size = _norm(gradient, _dual(group["p"]))
        group["steps"] += 1
        group["largest_gradient"] = max(group["largest_gradient"], size)
        group["squared_gradients"] += size * size
        _project_into(weights, self._descend(group, _flat(weights), gradient), group)


class ProjectedOGD(_OnBall):
    """Online gradient descent on a Euclidean ball of diameter D (Zinkevich, 2003).

    Given `lipschitz` G, the step is D/(G√n) and U = 1.5·G·D·√n. Without it, the step is D/√(2Q)
    and U = D·√(2Q), where Q sums the squared gradient norms so far.

    Args:
        params: Parameters or parameter groups.
        radius: Of the ball, so D/2.
        lipschitz: G, a bound on the gradient's norm.
    """

    def __init__(
        self, params: ParamsT, radius: float = 1.0, lipschitz: float | None = None
    ) -> None:
        super().__init__(params, radius, lipschitz, 2.0)

    def _descend(self, group: _Group, weights: Tensor, gradient: Tensor) -> Tensor:
        if group["lipschitz"] is None:
            pace = math.sqrt(2 * group["squared_gradients"])
        else:
            pace = group["lipschitz"] * math.sqrt(group["steps"])
        return weights.sub(gradient, alpha=2 * group["radius"] / pace) if pace else weights

    def _group_bound(self, group: _Group, updates: int) -> float:
        diameter, stated = 2 * group["radius"], group["lipschitz"]
        if stated is None:
            return diameter * math.sqrt(2 * group["squared_gradients"])
        met = max(stated, group["largest_gradient"])
        return (stated / 2 + met * met / stated) * diameter * math.sqrt(updates)


class ProjectedOMD(_OnBall):
    """Online mirror descent on an ℓp ball, with the mirror map ‖w‖²/(2(p − 1)).

    With B = 2·radius²/(p − 1), the step is √(B/n)/G and U = 2·G·√(B·n). A p near 1 suits sparse
    solutions in many dimensions. For the simplex and entropy, see `mlcb_torch.experts.Hedge`.

    Args:
        params: Parameters or parameter groups.
        radius: Of the ball, in the ℓp norm.
        lipschitz: G, a bound on the gradient's dual norm, ℓq with 1/p + 1/q = 1.
        p: Above 1 and at most 2.
    """

    def __init__(
        self, params: ParamsT, radius: float = 1.0, lipschitz: float = 1.0, p: float = 1.5
    ) -> None:
        super().__init__(params, radius, number("lipschitz", lipschitz), p)

    def _descend(self, group: _Group, weights: Tensor, gradient: Tensor) -> Tensor:
        p = group["p"]
        step = math.sqrt(_divergence(group) / group["steps"]) / group["lipschitz"]
        # In doubles: for p near 1, the powers of small weights underflow a float.
        wide = weights.double() if weights.is_cpu else weights  # Apple's GPUs have none.
        mirrored = _mirror(wide, p) - (p - 1) * step * gradient
        return _mirror(mirrored, _dual(p))

    def _group_bound(self, group: _Group, updates: int) -> float:
        stated = group["lipschitz"]
        met = max(stated, group["largest_gradient"])
        return (stated + met * met / stated) * math.sqrt(_divergence(group) * updates)


def _divergence(group: _Group) -> float:
    """The largest Bregman divergence between two points of the ball."""
    return 2 * group["radius"] ** 2 / (group["p"] - 1)


def _dual(p: float) -> float:
    return p / (p - 1)


def _norm(vector: Tensor, p: float) -> float:
    if p <= 2:
        return torch.linalg.vector_norm(vector, p).item()
    # A high power overflows or vanishes unless the largest entry is 1.
    largest = vector.abs().max().item()
    return largest and largest * torch.linalg.vector_norm(vector / largest, p).item()


def _mirror(vector: Tensor, p: float) -> Tensor:
    """The gradient of ‖·‖²/2 in the ℓp norm. The dual exponent gives its inverse."""
    norm = _norm(vector, p)
    return vector.sign() * (vector.abs() / norm) ** (p - 1) * norm if norm else vector


def _trainable(group: _Group) -> list[Tensor]:
    return [weight for weight in group["params"] if weight.requires_grad]


def _flat(tensors: list[Tensor]) -> Tensor:
    return tensors[0].flatten() if len(tensors) == 1 else torch.cat([t.flatten() for t in tensors])


def _project_into(weights: list[Tensor], flat: Tensor, group: _Group) -> None:
    """The mirror map depends on the norm alone, so its Bregman projection is a rescaling."""
    if (norm := _norm(flat, group["p"])) > group["radius"]:
        flat = flat * (group["radius"] / norm)
    pieces = flat.split([weight.numel() for weight in weights]) if len(weights) > 1 else (flat,)
    for weight, piece in zip(weights, pieces, strict=True):
        weight.copy_(piece.view_as(weight))
