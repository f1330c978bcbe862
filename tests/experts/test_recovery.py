"""What an expert holds on to across a failed step, a user's evaluation and a new mask."""

from unittest import mock

import torch
from torch import nn
from torch.nn.utils import prune

from mlcb_torch import Selector, TorchExpert

from toys import expert, network, run


def test_no_room_for_the_optimizers_state_is_a_passing_error():
    model = network()
    selector = Selector({"a": TorchExpert(model, torch.optim.RMSprop(model.parameters()))}, 1)
    with mock.patch("torch.zeros_like", side_effect=torch.OutOfMemoryError):
        assert run(selector, 1)[0].trained == ()
    assert [result.trained for result in run(selector, 4)] == [("a",)] * 4


def test_a_layer_that_was_kept_in_eval_mode_stays_so_after_the_user_has_evaluated():
    learner = expert(nn.BatchNorm1d(8))
    selector, model = Selector({"a": learner}, 1), learner.model
    run(selector, 2)
    model[1].eval()
    run(selector, 2)
    model.eval()
    run(selector, 2)
    assert model.training
    assert model[1].num_batches_tracked == 2


def test_a_mask_is_not_averaged():
    learner = expert()
    layer, selector = prune.identity(learner.model[0], "weight"), Selector({"a": learner}, 1)
    run(selector, 20)
    layer.weight_mask[:4] = 0
    run(selector, 1)
    assert torch.equal(selector.best_model()[0].weight_mask, layer.weight_mask)


def test_a_regret_bound_spares_only_the_papers_averages_the_check(caplog):
    def logged(averaging):
        learner = expert(nn.BatchNorm1d(8), averaging=averaging, regret_bound=lambda n, delta: n)
        learner.model.register_forward_hook(lambda m, _, out: out if m.training else -out)
        caplog.clear()
        run(Selector({"a": learner}, 1), 80)
        return caplog.text

    assert "clearly worse" in logged("polynomial")
    assert "clearly worse" not in logged("uniform")
