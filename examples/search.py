"""Search a space of networks for five seconds, and say how the winner came about.

Run it with `python examples/search.py`. docs/guides/search.md explains it.
"""

import optuna
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from mlcb_torch import Selector, Space, TorchExpert, fit, scores


def build(trial: optuna.Trial) -> TorchExpert:
    """An Optuna objective without its training loop. Only SGD has a momentum to choose."""
    width = trial.suggest_int("width", 8, 256, log=True)
    dropout = nn.Dropout(trial.suggest_float("dropout", 0, 0.5))
    model = nn.Sequential(nn.Linear(10, width), nn.ReLU(), dropout, nn.Linear(width, 2))
    lr = trial.suggest_float("lr", 1e-5, 1, log=True)
    if trial.suggest_categorical("optimizer", ["SGD", "AdamW"]) == "AdamW":
        return TorchExpert(model, torch.optim.AdamW(model.parameters(), lr))
    momentum = trial.suggest_float("momentum", 0.5, 0.99)
    return TorchExpert(model, torch.optim.SGD(model.parameters(), lr, momentum))


def main() -> None:
    torch.manual_seed(0)
    x = torch.randn(24_000, 10)
    y = (x[:, 0] * x[:, 1] > x[:, 2] / 2).long()
    train = DataLoader(TensorDataset(x[:20_000], y[:20_000]), 64, shuffle=True)
    validation = list(zip(x[20_000:22_000].split(250), y[20_000:22_000].split(250), strict=True))

    space = Space(build, seed=0)
    result = fit(Selector(space, 1, score=scores.cross_entropy), train, validation, seconds=5)

    print(f"The best of {len(space.study.trials)} candidates trained in these stages:")
    for stage in space.lineage(result.name):
        print(f"{stage['updates']:6} updates with {stage['params']}")
    # The validation set chose the winner, so other rows must measure it.
    with torch.no_grad():
        wrong = result.model(x[22_000:]).argmax(1) != y[22_000:]
    print(f"Validation loss {result.loss:.3f}, error on new data {wrong.float().mean():.3f}")


if __name__ == "__main__":
    main()
