import io
from pathlib import Path

import numpy as np
import pytest
import torch
from fixtures import make_blends
from torch import nn

from mlcb_torch import Blend, Selector, StackedBlend, TorchExpert, losses, scores
from mlcb_torch.testing.experts import same

from toys import Saboteur, batch, expert, network, pool, run, with_a_broken_member


def constant(value):
    model = nn.Linear(4, 1).requires_grad_(False)
    model.weight.zero_()
    model.bias.fill_(value)
    return TorchExpert(model, torch.optim.SGD(model.parameters()), loss=losses.squared)


def test_it_learns_the_mix_that_no_expert_gives_alone():
    experts = {"low": constant(0.0), "high": constant(1.0)}
    selector = Selector(experts, 2, score=scores.SquaredError(), blend=Blend(loss=losses.squared))
    x, y = batch(0)[0], torch.full((16,), 0.3)
    served = [selector.update(x, y).loss for _ in range(300)]
    assert selector.predict(x)[0].item() == pytest.approx(0.3, abs=0.02)
    assert np.mean(served) < selector.leaderboard()[0].mean_loss / 5


@pytest.mark.parametrize("kind", [Blend, StackedBlend])
def test_it_resumes_and_predicting_changes_nothing(kind):
    original, restored = (Selector(pool(), 2, blend=kind(3)) for _ in range(2))
    run(original, 10)
    torch.save(original.state_dict(), file := io.BytesIO())
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for x, y in map(batch, range(10, 20)):
        with torch.inference_mode():
            served = restored.predict(x)
        assert restored.update(x, y, served) == original.update(x, y)
    assert same(original.state_dict(), restored.state_dict())


def test_a_member_that_fails_is_left_out():
    selector = with_a_broken_member(Blend())
    assert selector.predict(batch(0)[0]).isfinite().all()
    assert selector.row("bad").status == "failed"


def test_outputs_of_different_shapes_cannot_be_mixed():
    selector = Selector({"a": expert(), "b": expert(outputs=4)}, 2, blend=Blend())
    with pytest.raises(ValueError, match="one shape"):
        run(selector, 3)


@pytest.mark.parametrize("kind", [Blend, StackedBlend])
def test_it_skips_the_label_that_the_experts_skip(kind):
    def race(label):
        loss = nn.CrossEntropyLoss(ignore_index=label)
        selector = Selector({str(i): expert(seed=i, loss=loss) for i in range(2)}, 2, blend=kind())
        for x, y in map(batch, range(5)):
            selector.update(x, y.masked_fill(torch.arange(16) < 5, label))
        return selector.predict(x)

    assert torch.equal(race(255), race(-100))


def test_shares_start_by_rank():
    shares = np.exp([0, -1, -2])
    assert Blend().weights(["b", "a", "c"]) == pytest.approx(shares / shares.sum())


@pytest.mark.parametrize("kind", [Blend, StackedBlend])
def test_a_released_state_goes_on_as_it_did(kind, request):
    file = Path(__file__).parent / "fixtures" / "blends_format_3.pt"
    stored, selector = torch.load(file, weights_only=True)[kind.__name__], make_blends.build(kind)
    selector.load_state_dict(stored["state"])
    assert same(selector.state_dict()["blend"], stored["state"]["blend"])
    request.getfixturevalue("stored_dropout")
    torch.testing.assert_close(make_blends.next_rounds(selector), stored["next"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [Blend, StackedBlend])
def test_members_run_once_for_a_prediction_and_its_update(kind):
    saboteur, advised = Saboteur(), []
    saboteur.register_forward_hook(lambda *_: advised.append(not torch.is_grad_enabled()))
    selector = Selector({str(i): expert(saboteur, seed=i) for i in range(3)}, 3, blend=kind(3))
    run(selector, 5)
    advised.clear()
    x, y = batch(2)
    selector.update(x.clone(), y, selector.predict(x))
    assert sum(advised) == 3
    served = selector.predict(x)
    selector.update(x.copy_(batch(3)[0]), y, served)  # The buffer now holds other rows.
    assert sum(advised) == 9


@pytest.mark.parametrize("kind", [Blend, StackedBlend])
def test_output_objects_are_mixed_as_their_logits_are(kind):
    class Wraps(nn.Module):
        def forward(self, logits):
            return {"logits": logits, "hidden": torch.zeros(len(logits), self.width)}

    def selector(wrap):
        experts = {}
        for seed in range(3):
            model = network(seed=seed)
            if wrap:
                model.append(Wraps())[-1].width = seed
            experts[str(seed)] = TorchExpert(model, torch.optim.Adam(model.parameters()))
        return Selector(experts, 3, blend=kind(3))

    plain, wrapped = selector(False), selector(True)
    assert run(plain, 6) == run(wrapped, 6)
    torch.testing.assert_close(wrapped.predict(batch(9)[0])["logits"], plain.predict(batch(9)[0]))
