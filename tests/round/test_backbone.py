import io

import pytest
import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.testing.experts import same

from toys import batch, expert, run


def trunk(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.5))


def heads(backbone):
    return Selector({str(i): expert(seed=i) for i in range(8)}, 4, backbone=backbone)


def count_passes(module):
    passes = []
    module.register_forward_hook(lambda *_: passes.append(torch.is_grad_enabled()))
    return passes


def test_experts_learn_on_its_output_and_it_stays_as_it_was():
    backbone, reference = trunk(), trunk().eval()
    selector, plain = heads(backbone), heads(None)
    with torch.no_grad():
        expected = [plain.update(reference(x), y) for x, y in map(batch, range(20))]
    assert run(selector, 20) == expected
    assert same(backbone.state_dict(), reference.state_dict())
    x = batch(99)[0]
    torch.testing.assert_close(selector.best_model()(x), selector.predict(x))


def test_it_is_safe_from_what_is_done_to_the_best_model_or_to_its_own_mode():
    selector, untroubled = heads(backbone := trunk()), heads(trunk())
    assert run(selector, 3) == run(untroubled, 3)
    selector.best_model().half()
    backbone.train()
    assert run(selector, 3, 3) == run(untroubled, 3, 3)


def test_a_prediction_and_its_update_share_one_pass_even_with_late_labels():
    selector = heads(backbone := trunk())
    passes = count_passes(backbone)
    with torch.inference_mode():
        waiting = [(x, y, selector.predict(x)) for x, y in map(batch, range(5))]
    for x, y, served in waiting:
        selector.update(x.clone(), y, served)
    assert passes == [False] * 5


def test_a_reused_buffer_is_not_taken_for_the_old_batch():
    selector, untroubled = heads(trunk()), heads(trunk())
    x, (other, y) = batch(0)[0], batch(1)
    selector.predict(x)
    x.numpy()[:] = other.numpy()
    assert selector.update(x, y) == untroubled.update(other, y)
    assert same(selector.state_dict(), untroubled.state_dict())


def test_it_is_saved_with_the_state():
    selector, resumed = heads(trunk()), heads(trunk(seed=1))
    run(selector, 5)
    torch.save(selector.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.predict(batch(5)[0])
    resumed.load_state_dict(state)
    assert run(resumed, 5, 5) == run(selector, 5, 5)
    for other in (None, nn.Linear(4, 4)):
        with pytest.raises(ValueError, match="backbone"):
            heads(other).load_state_dict(state)


def test_a_batch_that_it_cannot_take_fails_no_expert():
    selector, (x, y) = heads(trunk()), batch(0)
    with pytest.raises(ValueError, match="backbone failed"):
        selector.update(x[:, :2], y)
    assert {(row.status, row.updates) for row in selector.leaderboard()} == {("active", 0)}


def test_an_expert_may_not_train_it():
    backbone = nn.Linear(4, 4)
    with pytest.raises(ValueError, match="with the backbone"):
        Selector(
            {"a": TorchExpert(backbone, torch.optim.SGD(backbone.parameters()))},
            1,
            backbone=backbone,
        )
