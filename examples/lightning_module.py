"""Race versions of a LightningModule, each with its own step, optimizer and schedule.

Run it with `python examples/lightning_module.py`, after `pip install lightning`.
"""

import lightning
import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch import Selector, TorchExpert


class Classifier(lightning.LightningModule):
    def __init__(self, width: int, lr: float) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(10, width), nn.ReLU(), nn.Linear(width, 2))

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        loss = functional.cross_entropy(self(x), y, label_smoothing=0.1)
        self.log("train_loss", loss)
        return loss

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), self.hparams.lr)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)]


def make_batch(rows: int) -> tuple[Tensor, Tensor]:
    """The label says whether the first two inputs have the same sign."""
    x = torch.randn(rows, 10)
    return x, (x[:, 0] * x[:, 1] > 0).long()


def main() -> None:
    torch.manual_seed(0)
    pool = {
        # The schedule steps once an epoch, so it must be told how long one is.
        f"{width}, {lr}": TorchExpert.from_lightning(Classifier(width, lr), batches_per_epoch=100)
        for width in (2, 32)
        for lr in (1e-4, 1e-2)
    }
    selector = Selector(pool, budget=2)
    for _ in range(400):
        selector.update(*make_batch(32))

    x, y = make_batch(2000)
    error = (selector.best_model()(x).argmax(dim=1) != y).float().mean()
    print(f"The winner has {selector.best_params}. Its error on new data: {error:.3f}")


if __name__ == "__main__":
    main()
