"""What is ranked is what is served."""

import numpy as np
import pytest
import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch._round.advice_check import AdviceCheck
from mlcb_torch.bounds import Feedback
from mlcb_torch.testing.experts import same

from toys import batch, expert, pool, run


class WrongInEval(nn.Module):
    """No choice of weights or statistics can mend this."""

    def forward(self, x):
        return x if self.training else -x


def two_faced():
    model = nn.Sequential(nn.Linear(4, 3), WrongInEval())
    return TorchExpert(model, torch.optim.Adam(model.parameters(), 0.2))


@pytest.mark.parametrize("late_labels", [False, True])
def test_advice_that_cannot_be_repaired_loses_the_lead(late_labels, caplog):
    torch.manual_seed(0)
    selector = Selector({"two-faced": two_faced(), "plain": expert(lr=0.003)}, 2)
    for x, y in map(batch, range(150)):
        selector.update(x, y, selector.predict(x).clone() if late_labels else None)
    assert selector.best_name == "plain"
    assert selector.row("two-faced").mean_loss > 0.7
    assert caplog.text.count("'two-faced' served was clearly worse") == 1


def test_an_average_that_trails_a_changed_concept_is_repaired(caplog):
    selector = Selector({"a": expert(lr=0.05, averaging="uniform")}, 1)
    run(selector, 200)
    served = [selector.update(x, (y + 1) % 3).loss for x, y in map(batch, range(200, 400))]
    assert np.mean(served[-50:]) < 0.12
    assert "It now serves " in caplog.text


def test_an_ordinary_run_is_left_alone(caplog):
    run(Selector(pool(), 2), 300)
    assert not caplog.text


def test_the_check_resumes_with_the_run():
    def build():
        torch.manual_seed(0)
        return Selector({"two-faced": two_faced(), "plain": expert(lr=0.003)}, 2)

    whole, resumed = build(), build()
    run(whole, 14)
    resumed.load_state_dict(whole.state_dict())
    assert run(whole, 40, 14) == run(resumed, 40, 14)
    assert same(whole.state_dict(), resumed.state_dict())


def updates_until_proven(own, advice, rows, updates, seed):
    rng, check, repairs = np.random.default_rng(seed), AdviceCheck(), []
    for update, pair in enumerate(rng.binomial(rows, [own, advice], (updates, 2)) / rows):
        check.ranked("a", *(Feedback(rows, score) for score in pair), repairs.append)
        if repairs:
            return update
    return None


def test_a_huge_first_loss_excuses_no_gap():
    check, repairs = AdviceCheck(), []
    for update in range(1000):
        own = 0.1 + 1000 * 0.5**update
        check.ranked("a", Feedback(32, own), Feedback(32, own + 1), repairs.append)
    assert repairs


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_evidence_but_a_lasting_gap_is(seed):
    assert updates_until_proven(0.3, 0.3, 32, 3000, seed) is None
    assert updates_until_proven(0.37, 0.83, 32, 30, seed)
    assert updates_until_proven(0.13, 0.22, 32, 300, seed)
