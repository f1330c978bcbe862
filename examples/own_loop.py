"""Race six networks in a loop of your own, watch them in TensorBoard, and keep the winner.

Run it with `python examples/own_loop.py`, then `tensorboard --logdir outputs/own_loop`.
"""

import time
from pathlib import Path

import torch
from torch import Tensor, nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.tracking import TensorBoardLogger


def make_expert(width: int, lr: float) -> TorchExpert:
    model = nn.Sequential(nn.Linear(10, width), nn.ReLU(), nn.Linear(width, 2))
    return TorchExpert(model, torch.optim.Adam(model.parameters(), lr))


def make_batch(rows: int) -> tuple[Tensor, Tensor]:
    """The label says whether the first two inputs have the same sign."""
    x = torch.randn(rows, 10)
    return x, (x[:, 0] * x[:, 1] > 0).long()


def main() -> None:
    torch.manual_seed(0)
    pool = {
        f"{width} units, lr {lr}": make_expert(width, lr)
        for width in (2, 8, 32)
        for lr in (1e-4, 1e-2)
    }
    selector = Selector(pool, budget=2)

    folder = Path("outputs/own_loop", time.strftime("%Y-%m-%d_%H-%M-%S"))
    with TensorBoardLogger(selector, folder) as logger:
        for _ in range(400):
            x, y = make_batch(32)
            outputs = selector.predict(x)  # What your users get, before the labels are known.
            selector.update(x, y, served=outputs)  # Two of the six take one step each.
        logger.save_picture(folder / "run.png")

    for row in selector.leaderboard():
        print(f"{row.name:<20} {row.updates:>4} updates, error {row.mean_loss:.3f}")

    model = selector.best_model()  # A plain nn.Module, in eval mode.
    torch.save(model.state_dict(), folder / "best_model.pt")
    x, y = make_batch(2000)
    error = (model(x).argmax(dim=1) != y).float().mean()
    print(f"The winner's error on new data: {error:.3f}")


if __name__ == "__main__":
    main()
