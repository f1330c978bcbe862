"""The default score is right for the task, or the first batch says which one to pass."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from mlcb_torch import Selector, TorchExpert, losses, scores
from mlcb_torch.testing.experts import same


def scaling(width, gain, *after):
    layer = nn.Linear(width, width)
    layer.load_state_dict({"weight": gain * torch.eye(width), "bias": torch.zeros(width)})
    return nn.Sequential(layer, *after)


def fixed(models, loss, **options):
    experts = {
        name: TorchExpert(model, torch.optim.SGD(model.parameters(), 0), loss=loss)
        for name, model in models.items()
    }
    return Selector(experts, len(experts), **options)


def inputs(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def padded(x):
    return x.argmax(1).index_fill(0, torch.tensor([0, 1]), -100)


@pytest.mark.parametrize(
    ("shape", "target", "loss"),
    [
        ((8, 1, 4, 4), lambda x: (x > 0).float(), nn.BCEWithLogitsLoss()),
        ((8, 1, 4, 4), lambda x: x[:, 0] > 0, None),
        ((8, 3, 4), lambda x: (x > 0).float(), functional.binary_cross_entropy_with_logits),
        ((8, 4), lambda x: (x > 0).float(), nn.MultiLabelSoftMarginLoss()),
        ((8, 4), lambda x: torch.where(x > 0, 0.9, 0.1), nn.BCEWithLogitsLoss()),
        ((8, 1), lambda x: torch.where(x > 0, 0.98, 0.02), nn.BCEWithLogitsLoss()),
        ((8, 4), lambda x: x.softmax(1), None),
        ((8, 4), lambda x: functional.one_hot(x.argmax(1), 4).float(), nn.MSELoss()),
        ((8, 4), padded, nn.CrossEntropyLoss()),
    ],
)
def test_a_perfect_model_scores_0_and_its_opposite_1(shape, target, loss):
    selector = fixed({"right": scaling(shape[-1], 9), "wrong": scaling(shape[-1], -9)}, loss)
    for seed in range(30):
        selector.update(x := inputs(*shape, seed=seed), target(x))
    errors = [selector.row(name).mean_loss for name in ("right", "wrong")]
    assert errors == pytest.approx([0, 1], abs=0.06)


def test_rows_without_a_label_are_not_counted():
    x = inputs(8, 4)
    assert fixed({"a": scaling(4, 1)}, None).update(x, padded(x)).examples == 6


def test_multi_label_targets_stay_so_after_a_resume():
    selector, resumed = (fixed({"a": scaling(4, 1)}, nn.BCEWithLogitsLoss()) for _ in range(2))
    selector.update(x := inputs(8, 4), (x > 0).float())
    resumed.load_state_dict(selector.state_dict())
    assert resumed.score is scores.hamming
    assert resumed.update(torch.ones(1, 4), torch.eye(4)[:1]).loss == 0.75


def tags(x):
    return (x > 0).float()


@pytest.mark.parametrize(
    ("model", "target", "loss", "score", "message"),
    [
        (scaling(1, 1, nn.Sigmoid()), tags, nn.BCELoss(), None, "SquaredError"),
        (scaling(3, 1, nn.Sigmoid()), tags, lambda p, y: ((p - y) ** 2).mean(), None, "score="),
        (scaling(1, 1, nn.Sigmoid(), nn.Flatten(0)), tags, None, None, "probabilities"),
        (scaling(3, 1, nn.Softmax(1)), padded, None, scores.brier, "probabilities"),
        (scaling(3, 1), lambda x: 3 * x, losses.squared, None, "SquaredError"),
        (scaling(3, 1), torch.sigmoid, nn.L1Loss(), None, "SquaredError"),
        (scaling(3, 1), lambda x: x.softmax(1), nn.MSELoss(), None, "SquaredError"),
        (scaling(1, 1), torch.sigmoid, nn.HuberLoss(), None, "SquaredError"),
        (scaling(1, 1), lambda x: 5 * x, nn.MSELoss(), None, "SquaredError"),
        (scaling(3, 1), lambda x: (padded(x), tags(x)), lambda o, y: o.sum(), None, "score="),
        (scaling(3, 1), tags, None, None, "BCEWithLogitsLoss"),
        (scaling(3, 1), tags, nn.BCEWithLogitsLoss(), scores.zero_one, "scores.hamming"),
    ],
)
def test_where_it_cannot_be_right_the_first_batch_names_the_fix(
    model, target, loss, score, message
):
    selector, x = fixed({"a": model}, loss, score=score), inputs(8, model[0].in_features)
    before = selector.state_dict()
    with pytest.raises(ValueError, match=message) as caught:
        selector.update(x, target(x))
    assert "All experts failed" not in str(caught.value)
    assert same(selector.state_dict(), before)


def test_logits_that_happen_to_look_like_probabilities_are_taken():
    x = torch.rand(8, 1, generator=torch.Generator().manual_seed(0))
    assert fixed({"a": scaling(1, 1)}, None).update(x, torch.ones(8)).loss == 0


def rare_class_race(score):
    def detector(threshold):
        model = scaling(1, 1)
        nn.init.constant_(model[0].bias, -threshold)
        return model

    selector = fixed({"mute": detector(10.0), "useful": detector(1.55)}, None, score=score)
    served = [selector.update(x := inputs(32, 1, seed=s), x[:, 0] > 2.05) for s in range(250)]
    return selector, served


def test_a_leader_that_always_gives_the_commonest_class_is_reported_once(caplog):
    assert rare_class_race(None)[0].best_name == "mute"
    assert caplog.text.count("'mute' has given the same class, 0") == 1


def test_the_balanced_error_prefers_the_model_that_finds_the_rare_class(caplog):
    selector, _ = rare_class_race(scores.BalancedError())
    assert selector.best_name == "useful"
    assert selector.row("mute").mean_loss == pytest.approx(0.5, abs=0.2)
    assert not caplog.text
    resumed = fixed(
        {name: scaling(1, 1) for name in ("mute", "useful")}, None, score=scores.BalancedError()
    )
    resumed.load_state_dict(selector.state_dict())
    x, y = torch.zeros(1, 1), torch.ones(1)
    assert resumed.update(x, y).loss == selector.update(x, y).loss > 10


def by_last_dimension(outputs, y):
    return functional.cross_entropy(outputs.flatten(0, 1), y.flatten())


class WithHead(nn.Linear):
    def reset_parameters(self):
        self.load_state_dict({"weight": inputs(5, 5) / 3, "bias": torch.zeros(5)})

    def forward(self, embeddings, y):
        return functional.cross_entropy(super().forward(embeddings), y)


@pytest.mark.parametrize(
    ("shape", "loss"),
    [((8, 5, 5), by_last_dimension), ((8, 5, 5), losses.next_token), ((8, 5), WithHead(5, 5))],
)
def test_a_loss_that_reads_the_outputs_otherwise_is_refused_though_the_shapes_fit(shape, loss):
    x = inputs(4 * shape[0], *shape[1:])
    with pytest.raises(ValueError, match="reads the outputs in another way"):
        fixed({"a": scaling(5, 1)}, loss).update(x, x.argmax(-1))


def dice(outputs, y):
    """Of each example and each class but the background."""
    chances, wanted = outputs.softmax(1)[:, 1:], functional.one_hot(y, 3).movedim(-1, 1)[:, 1:]
    return 1 - (2 * (chances * wanted).sum(2) / (chances + wanted).sum(2)).mean()


def hardest_quarter(outputs, y):
    each = functional.cross_entropy(outputs, y, reduction="none").flatten()
    return each.topk(len(each) // 4).values.mean()


@pytest.mark.parametrize(
    "loss", [dice, hardest_quarter, nn.CrossEntropyLoss(torch.tensor([1, 9, 0.1]))]
)
def test_the_usual_losses_for_masks_are_taken_as_they_are(loss):
    x = inputs(8, 3, 6)
    y = torch.arange(48).view(8, 6) % 3
    result = fixed({"a": scaling(6, 1)}, loss).update(x, y)
    assert result.loss == pytest.approx((x.argmax(1) != y).float().mean().item())


def test_a_users_loss_that_wants_values_is_told_by_its_gradient():
    x = inputs(32, 3)
    with pytest.raises(ValueError, match="equal the targets"):
        fixed({"a": scaling(3, 1)}, lambda o, y: (o - y).abs().mean()).update(
            x, x.flip(0).sigmoid()
        )


def test_a_loss_that_mixes_its_targets_is_not_refused_by_the_luck_of_its_draw(caplog):
    class Mixed(nn.Linear):
        def loss(self, outputs, y):
            return functional.cross_entropy(outputs, y.flip(0))

    model, x = Mixed(4, 4), inputs(32, 4)
    assert fixed({"a": model}, model.loss).update(x, x.argmax(1)).trained == ("a",)
    assert not caplog.text
