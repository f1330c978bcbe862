"""Projected OGD and OMD: known steps, and regret under U."""

import math

import pytest
import torch
from torch import nn

from mlcb_torch import TorchExpert
from mlcb_torch.optim import ProjectedOGD, ProjectedOMD
from mlcb_torch.testing import ExpertSuite

OPTIMIZERS = {
    "ogd": lambda weights: ProjectedOGD(weights, lipschitz=1.0),
    "adaptive_ogd": ProjectedOGD,
    "omd": lambda weights: ProjectedOMD(weights, p=1.5),
}


def weight(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64))


def push(optimizer, w, *gradient):
    w.grad = torch.tensor(gradient, dtype=w.dtype)
    optimizer.step()
    return w.tolist()


def test_ogd_by_hand():
    w = weight(0.0, 0.0)
    optimizer = ProjectedOGD([w], radius=1.0, lipschitz=10.0)
    assert push(optimizer, w, 3, 0) == pytest.approx([-0.6, 0])
    # The second step is 0.2/√2, which leads to (−0.6, −1.2) and so out of the ball.
    assert push(optimizer, w, 0, 6 * math.sqrt(2)) == pytest.approx([-(0.2**0.5), -(0.8**0.5)])
    assert optimizer.regret_bound(4, 0.05) == pytest.approx(1.5 * 10 * 2 * 2)


def test_adaptive_ogd_by_hand():
    w = weight(0.0, 0.9)
    optimizer = ProjectedOGD([w])
    assert push(optimizer, w, 0, 0) == [0, 0.9]
    assert push(optimizer, w, 0, 5) == pytest.approx([0, 0.9 - math.sqrt(2)])
    assert optimizer.regret_bound(2, 0.05) == pytest.approx(2 * math.sqrt(50))


@pytest.mark.parametrize("p", [1.05, 1.5, 2.0])
@pytest.mark.parametrize("lipschitz", [2.0, 100.0])
def test_an_omd_step_minimises_its_objective_over_the_ball(p, lipschitz):
    w, start, gradient = weight(0.3, -0.2), weight(0.3, -0.2), torch.tensor([-1.0, -0.8]).double()
    push(ProjectedOMD([w], lipschitz=lipschitz, p=p), w, *gradient.tolist())

    def potential(points):
        return points.norm(p, dim=-1).square() / (2 * (p - 1))

    (mirrored,) = torch.autograd.grad(potential(start), start)
    slope = math.sqrt(2 / (p - 1)) / lipschitz * gradient - mirrored
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 201).double()] * 2)
    grid = grid[grid.norm(p, dim=1) <= 1]
    assert w.norm(p) <= 1 + 1e-9
    assert w @ slope + potential(w) <= (grid @ slope + potential(grid)).min() + 1e-9


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("size", [1.0, 5.0])
def test_regret_stays_under_u_on_losses_that_switch_sides(name, size):
    """Gradients of size 5 break the stated `lipschitz`, and U must widen to match."""
    w, dual = weight(0.0, 0.0, 0.0), 3 if name == "omd" else 2
    optimizer = OPTIMIZERS[name]([w])
    gradients = torch.randn(300, 3, generator=torch.Generator().manual_seed(0)).double() / 2
    gradients[:, 0] += torch.where(torch.arange(300) < 30, -1, 1)
    gradients *= size / gradients.norm(dual, dim=1, keepdim=True)
    paid = 0.0
    for n, gradient in enumerate(gradients, 1):
        paid += (gradient @ w).item()
        push(optimizer, w, *gradient.tolist())
        best = -gradients[:n].sum(0).norm(dual).item()
        assert paid - best <= optimizer.regret_bound(n, 0.05)
    if size == 1:
        assert -best > optimizer.regret_bound(300, 0.05), "standing still must break U"


def test_a_group_shares_one_ball_and_frozen_weights_stay_out_of_it():
    one, other, frozen, apart = weight(3.0), weight(4.0), weight(9.0), weight(7.0)
    frozen.requires_grad_(False)
    optimizer = ProjectedOGD([{"params": [one, other, frozen]}, {"params": [apart], "radius": 2}])
    assert [w.item() for w in (one, other, frozen, apart)] == pytest.approx([0.6, 0.8, 9, 2])
    push(optimizer, one, -1)
    assert math.hypot(one.item(), other.item()) == pytest.approx(1)
    assert (frozen.item(), apart.item()) == (9, 2)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (ProjectedOGD, "radius", 0),
        (ProjectedOGD, "lipschitz", -1),
        (ProjectedOMD, "lipschitz", None),
        (ProjectedOMD, "p", 1),
        (ProjectedOMD, "p", 2.5),
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        kind([weight(0.0)], **{name: value})


class TestAsExperts(ExpertSuite):
    @pytest.fixture(autouse=True, params=OPTIMIZERS)
    def _optimizer(self, request):
        self.make_optimizer = OPTIMIZERS[request.param]

    def make_expert(self):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            model = nn.Linear(4, 3)
        optimizer = self.make_optimizer(model.parameters())
        return TorchExpert(
            model, optimizer, averaging="uniform", regret_bound=optimizer.regret_bound, seed=0
        )

    def make_batch(self, index):
        x = torch.randn(8, 4, generator=torch.Generator().manual_seed(index))
        return x, x[:, :3].argmax(1)
