"""Policies that learn from logged play, and the score that ranks them by their reward."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from mlcb_torch._common.calling import call
from mlcb_torch._common.checks import number
from mlcb_torch.experts import TorchExpert

__all__ = ["ContextualBandit", "Logged", "PolicyValue"]

_ROUNDING = 0.02
"""How far from 1 the sum of probabilities may be, as in bfloat16."""


class _Columns(NamedTuple):
    action: Tensor
    reward: Tensor
    propensity: Tensor


class Logged(_Columns):
    """The `y` of logged play. Each part has one value for each example.

    Args:
        action: The number of the action that was taken, counted from 0.
        reward: What it earned. Higher is better.
        propensity: The probability, in (0, 1], with which that action was drawn.
    """

    __slots__ = ()

    def __new__(cls, action: Any, reward: Any, propensity: Any) -> Self:
        action, reward, propensity = (
            torch.as_tensor(part).detach() for part in (action, reward, propensity)
        )
        if action.ndim > 1 or not action.shape == reward.shape == propensity.shape:
            shapes = ", ".join(str(tuple(part.shape)) for part in (action, reward, propensity))
            raise ValueError(
                f"action, reward and propensity must each have one value for each example, but "
                f"their shapes are {shapes}."
            )
        _require("action", action, (action >= 0) & (action == action.long()), "a number from 0")
        _require("reward", reward, reward.isfinite(), "finite")
        _require("propensity", propensity, (propensity > 0) & (propensity <= 1), "in (0, 1]")
        return super().__new__(cls, action.long(), reward.float(), propensity.float())


class PolicyValue:
    """A score: the reward that the advice would have earned, estimated from `Logged` play.

    The advice must be each action's probability. The estimate is the doubly robust one,
    b + π(action) / propensity · (reward − b), whose model b of the reward is the mean over the
    batch's other examples. It is unbiased if the examples are independent, and every action that
    the advice may take had a chance to be logged.
    """

    higher_is_better = True

    def __call__(self, outputs: Tensor, y: Logged) -> Tensor:
        action, reward, propensity = _as_logged(y)
        chances = outputs.float()
        weight = _of_action(chances, action) / propensity
        if ((chances < 0).any(dim=1) | ((chances.sum(dim=1) - 1).abs() > _ROUNDING)).any():
            raise ValueError(
                "PolicyValue needs each action's probability, as a ContextualBandit gives. End a "
                "policy of your own with a softmax."
            )
        # An example's own reward is left out of its b, which would otherwise bias the estimate.
        expected = (reward.sum() - reward) / max(len(reward) - 1, 1)
        return expected + weight * (reward - expected)


class ContextualBandit(TorchExpert):
    """An ε-greedy policy. Its advice is each action's probability, and its `y` is `Logged`.

    Args:
        model: Predicts each action's reward, as a tensor of shape (examples, actions). It is
            trained on the squared error for the action that was taken.
        optimizer: Any torch optimizer over the model's parameters.
        epsilon: The probability that is spread over all actions. The best one gets the rest.
        options: Those of `TorchExpert`, other than `loss` and `step`.
    """

    def __init__(
        self, model: nn.Module, optimizer: Optimizer, *, epsilon: float = 0.05, **options: Any
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {model!r}.")
        policy = _EpsilonGreedy(model, number("epsilon", epsilon, 0, 1, closed=True))
        super().__init__(policy, optimizer, step=_squared_error, **options)


class _EpsilonGreedy(nn.Module):
    def __init__(self, rewards: nn.Module, epsilon: float) -> None:
        super().__init__()
        self.rewards, self.epsilon, self.training = rewards, epsilon, rewards.training

    def forward(self, x: Any, /) -> Tensor:
        rewards = call(self.rewards, x)
        # Ties share the probability, and a NaN stays one, where an argmax would hide it.
        is_best = (rewards == rewards.amax(dim=-1, keepdim=True)).float()
        greedy = is_best / is_best.sum(dim=-1, keepdim=True)
        return ((1 - self.epsilon) * greedy + self.epsilon / rewards.shape[-1]).clamp(max=1)


def _squared_error(policy: Any, x: Any, y: Logged) -> Tensor:
    action, reward, _ = _as_logged(y)
    return functional.mse_loss(_of_action(call(policy.rewards, x), action).float(), reward)


def _as_logged(y: Any) -> Logged:
    if not isinstance(y, Logged):
        raise TypeError(f"y must be Logged(action, reward, propensity), got {type(y).__name__}.")
    return y


def _of_action(values: Tensor, action: Tensor) -> Tensor:
    if values.ndim != 2 or len(values) != action.numel():
        raise ValueError(
            f"For {action.numel()} logged actions, the outputs must have the shape "
            f"({action.numel()}, actions), got {tuple(values.shape)}."
        )
    count = values.shape[1]
    _require("action", action, action < count, f"below {count}, the number of outputs")
    return values.gather(1, action.reshape(-1, 1))[:, 0]


def _require(name: str, values: Tensor, is_fine: Tensor, wanted: str) -> None:
    if not is_fine.all():
        raise ValueError(f"Each {name} must be {wanted}, got {values[~is_fine][0].item():g}.")
