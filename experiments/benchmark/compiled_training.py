"""Trains a small MLP as `TorchExpert` would, compiled, which makes the recordings affordable."""

import time

import numpy as np
import torch
from numba import njit
from torch import nn

from experiments.benchmark.curves import Column, checkpoints_of, holdout_loss, interpolate_advice
from experiments.benchmark.data import Data
from experiments.benchmark.tasks import Task, seed_of
from mlcb_torch.averaging import Polynomial

_POWER = Polynomial().power
f32 = np.float32


def can_compile(model: nn.Sequential) -> bool:
    return all(isinstance(part, nn.Flatten | nn.Linear | nn.ReLU | nn.Tanh) for part in model)


def train_compiled(task: Task, rows: Data, name: str, seed: int) -> Column:
    """Under Adam, RMSprop or SGD, as torch defines them."""
    model, optimizer = task.build(name, rows, seed)
    order = task.order(rows, seed_of(seed, name))
    x, y = rows.x[order].flatten(1), rows.y[order]
    regression = y.is_floating_point()
    targets = y[:, None] if regression else nn.functional.one_hot(y, rows.outputs).float()
    widths = [x.shape[1], *(part.out_features for part in model if isinstance(part, nn.Linear))]
    checkpoints, settings = checkpoints_of(task.rounds), optimizer.defaults
    start = time.process_time()
    outputs, served, averages = _train(
        nn.utils.parameters_to_vector(model.parameters()).detach().numpy(),
        np.array(widths),
        any(isinstance(part, nn.Tanh) for part in model),
        regression,
        x.view(task.rounds, task.batch_size, -1).numpy(),
        targets.view(task.rounds, task.batch_size, -1).numpy(),
        np.array(checkpoints),
        type(optimizer).__name__,
        settings["lr"],
        float(settings.get("momentum", 0)),
    )
    seconds = (time.process_time() - start) / task.rounds

    def scores_of(batches: np.ndarray) -> torch.Tensor:
        outputs = torch.from_numpy(batches).flatten(0, 1)
        finite = outputs.isfinite().all(1)
        scores = task.score(outputs.nan_to_num(0, 0, 0), y).double().where(finite, torch.nan)
        return scores.view(task.rounds, -1)

    advice, rng = {}, torch.Generator().manual_seed(seed)
    for updates, average in zip(checkpoints, torch.from_numpy(averages), strict=True):
        nn.utils.vector_to_parameters(average, model.parameters())
        with torch.no_grad():
            advice[updates] = holdout_loss(task, model, rows, updates, rng)
    scores, on_batch = scores_of(outputs), scores_of(served).mean(1).numpy()
    mean, variance = scores.mean(1).numpy(), scores.var(1, correction=0).numpy()
    return mean, variance, interpolate_advice(advice, task.rounds), seconds, on_batch


# All of fastmath but its assumption of finite values, since some experts diverge.
_compiled = njit(fastmath={"contract", "reassoc", "arcp", "afn"}, error_model="numpy", cache=True)


@_compiled
def _train(
    weights: np.ndarray,
    widths: np.ndarray,
    tanh: bool,
    regression: bool,
    xs: np.ndarray,
    targets: np.ndarray,
    checkpoints: np.ndarray,
    optimizer: str,
    lr: float,
    momentum: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each batch's outputs before its step, by the newest and by the averaged weights; and the
    averaged weights at the checkpoints."""
    outputs, served = np.empty_like(targets), np.empty_like(targets)
    averages = np.empty((len(checkpoints), len(weights)), f32)
    gradient, first, second = np.zeros_like(weights), np.zeros_like(weights), np.zeros_like(weights)
    average, saved = weights.copy(), 1
    averages[0] = average
    # Adam with no momentum and no correction is RMSprop.
    kept = 0.9 if optimizer == "Adam" else momentum
    kept_square = 0.999 if optimizer == "Adam" else 0.99
    for n in range(1, len(xs) + 1):
        served[n - 1] = _forward(average, widths, tanh, xs[n - 1])[0][-1]
        outputs[n - 1] = _backpropagate(
            weights, gradient, widths, tanh, regression, xs[n - 1], targets[n - 1]
        )
        rate, correction = lr, 1.0
        if optimizer == "Adam":
            rate, correction = lr * (1 - kept) / (1 - kept**n), 1 / (1 - kept_square**n)
        adaptive, share = optimizer != "SGD", (_POWER + 1) / (n + _POWER)
        for i in range(len(weights)):
            # The tiny terms keep a dead unit's moments from becoming denormal, which is slow.
            step = first[i] = f32(kept) * first[i] + gradient[i] + f32(1e-25)
            if adaptive:
                second[i] += f32(1 - kept_square) * (gradient[i] ** 2 + f32(1e-25) - second[i])
                step /= np.sqrt(second[i] * f32(correction)) + f32(1e-8)
            weights[i] -= f32(rate) * step
            average[i] += f32(share) * (weights[i] - average[i])
        if n == checkpoints[saved]:
            averages[saved], saved = average, saved + 1
    return outputs, served, averages


@_compiled
def _forward(
    weights: np.ndarray, widths: np.ndarray, tanh: bool, x: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The input and each layer's output, and each layer's matrix."""
    values, matrices, at = [x], [], 0
    for layer in range(1, len(widths)):
        end = at + widths[layer] * widths[layer - 1]
        matrices.append(weights[at:end].reshape(widths[layer], widths[layer - 1]))
        at = end + widths[layer]
        value = values[-1] @ matrices[-1].T + weights[end:at]
        if layer < len(widths) - 1:
            value = np.tanh(value) if tanh else np.maximum(value, f32(0))
        values.append(value)
    return values, matrices


@_compiled
def _backpropagate(
    weights: np.ndarray,
    gradient: np.ndarray,
    widths: np.ndarray,
    tanh: bool,
    regression: bool,
    x: np.ndarray,
    target: np.ndarray,
) -> np.ndarray:
    """Writes the gradient of the mean squared error or cross-entropy, and returns the outputs."""
    values, matrices = _forward(weights, widths, tanh, x)
    at = len(weights)
    if regression:
        back = (values[-1] - target) * f32(2 / len(x))
    else:
        back = np.empty_like(target)
        for row in range(len(x)):
            odds = np.exp(np.maximum(values[-1][row] - values[-1][row].max(), f32(-30)))
            back[row] = (odds / odds.sum() - target[row]) / f32(len(x))
    for layer in range(len(matrices) - 1, -1, -1):
        end, below = at - widths[layer + 1], values[layer]
        gradient[end:at] = back.sum(0)
        at = end - matrices[layer].size
        gradient[at:end] = (back.T @ below).ravel()
        if layer:
            back = back @ matrices[layer]
            back *= f32(1) - below * below if tanh else np.sign(below)
    return values[-1]
