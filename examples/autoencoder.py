"""Race autoencoders on data that has no labels.

Run it with `python examples/autoencoder.py`.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch import Selector, TorchExpert


def denoise(model: nn.Module, x: Tensor, y: None) -> tuple[Tensor, Tensor]:
    """Trains on noisy inputs, and is ranked by how well it rebuilds clean ones."""
    loss = functional.mse_loss(model(x + 0.1 * torch.randn_like(x)), x)
    with torch.no_grad():
        errors = (model(x) - x).square().mean(dim=1)
    return loss, errors


def make_expert(code: int, lr: float) -> TorchExpert:
    model = nn.Sequential(nn.Linear(20, code), nn.Linear(code, 20))
    optimizer = torch.optim.Adam(model.parameters(), lr)
    return TorchExpert(model, optimizer, step=denoise, params={"code": code, "lr": lr})


def main() -> None:
    torch.manual_seed(0)
    mixing = torch.randn(4, 20) / 2  # The 20 columns have only 4 degrees of freedom.
    pool = {f"{code}, {lr}": make_expert(code, lr) for code in (1, 2, 4) for lr in (1e-4, 1e-2)}
    selector = Selector(pool, budget=2)
    for _ in range(400):
        selector.update(torch.randn(32, 4) @ mixing)

    x = torch.randn(1000, 4) @ mixing
    error = functional.mse_loss(selector.predict(x), x)
    print(f"The winner has {selector.best_params}. Its error on new data: {error:.3f}")


if __name__ == "__main__":
    main()
