"""The built-in scores skip the label that the experts' loss skips."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional

from mlcb_torch import MLCB, Selector, TorchExpert, scores


def identity(loss):
    """Its outputs are its inputs."""
    model = nn.PReLU(init=1.0)
    return TorchExpert(model, torch.optim.SGD(model.parameters(), 0), loss=loss)


def by_hand(label):
    def loss(outputs, y):
        return functional.cross_entropy(outputs.movedim(1, -1)[y != label], y[y != label].long())

    return loss


def as_module(label):
    return nn.CrossEntropyLoss(ignore_index=label)


def as_partial(label):
    return partial(functional.cross_entropy, ignore_index=label)


def as_keyword(label):
    return lambda outputs, y: functional.cross_entropy(outputs, y, ignore_index=label)


def always_wrong(*shape):
    """Logits for three classes that always say 0, and labels that never do."""
    logits = torch.zeros(4, 3, *shape)
    logits[:, 0] = 1
    return logits, torch.ones(4, *shape).long()


@pytest.mark.parametrize("label", [255, -1, 0])
@pytest.mark.parametrize(
    ("make_loss", "shape"),
    [(as_module, ()), (as_partial, ()), (as_keyword, ()), (as_module, (2, 2)), (by_hand, (2, 2))],
)
@pytest.mark.parametrize("score", [None, scores.zero_one])
def test_a_model_that_is_wrong_on_all_other_labels_scores_1(make_loss, shape, label, score):
    first, resumed = (
        Selector({"a": identity(make_loss(label))}, 1, score=score, scheduler=MLCB.paper())
        for _ in range(2)
    )  # That rule's mean loss is the plain mean of the scores.
    x, y = always_wrong(*shape)
    first.update(x, y)  # The label need not be in the first batch.
    resumed.load_state_dict(first.state_dict())
    y[0] = y.view(-1)[-1] = label
    for selector in (first, resumed):
        assert selector.update(x, y).loss == 1
        assert selector.score(x, y).tolist() == [1] * 4
        assert selector.row("a").mean_loss == pytest.approx(1)


def test_missing_tags_are_skipped():
    def loss(outputs, y):
        return functional.binary_cross_entropy_with_logits(outputs[y >= 0], y[y >= 0])

    y = torch.tensor([[1.0, 1, -1], [0, -1, 1]])
    assert Selector({"a": identity(loss)}, 1).update(torch.ones(2, 3), y).loss == 0.25


def test_a_label_that_only_a_part_of_the_loss_skips_counts():
    plain, without_background = as_module(-100), as_module(0)
    learner = identity(lambda o, y: plain(o, y) + without_background(o, y))
    x, y = always_wrong(2, 2)
    y[0] = 0
    assert Selector({"a": learner}, 1).update(x, y).loss == 0.75


def test_experts_that_disagree_on_a_class_are_refused():
    selector = Selector({"a": identity(None), "b": identity(as_module(2))}, 2)
    with pytest.raises(ValueError, match="'b' skips the label 2"):
        selector.update(*always_wrong())
    selector = Selector({"a": identity(None), "b": identity(as_module(-1))}, 2)
    assert selector.update(*always_wrong()).loss == 1


def test_a_void_that_first_comes_late_is_skipped_with_a_warning_and_no_further_call(caplog):
    calls = []
    selector = Selector({"a": identity(lambda *a: calls.append(1) or by_hand(255)(*a))}, 1)
    x, y = always_wrong(2, 2)
    for _ in range(20):
        selector.update(x, y)
    y[0] = 255
    assert [selector.update(x, y).examples for _ in range(2)] == [3, 3]
    assert (len(calls), caplog.text.count("label 255 is out of range")) == (22, 1)
