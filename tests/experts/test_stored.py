"""Experts that a release saved open whole, and go on as they did."""

from pathlib import Path

import pytest
import torch
from fixtures import make_lora_state
from fixtures.make_experts import GOES_ON_FOR, SAVED_AT, STORED_KINDS, build, play

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = {
    n: torch.load(FIXTURES / f"experts_format_{n}.pt", weights_only=True) for n in STORED_KINDS
}


@pytest.mark.parametrize(
    ("number", "kind"), [(n, kind) for n in STORED for kind in STORED_KINDS[n]]
)
def test_a_released_state_gives_the_same_rounds_and_weights(number, kind, request):
    if kind == "batch norm":
        request.getfixturevalue("stored_dropout")
    expert, stored = build(kind, seed=1), STORED[number][kind]
    expert.load_state_dict(stored["state"])
    rounds = play(kind, expert, range(SAVED_AT, SAVED_AT + GOES_ON_FOR))
    # Another processor may round otherwise, which half precision magnifies.
    close = {"rtol": 2e-2, "atol": 2e-3} if kind in ("bfloat16", "loss scaling") else {}
    torch.testing.assert_close(rounds, stored["rounds"], **close)
    torch.testing.assert_close(dict(expert.export().state_dict()), stored["weights"], **close)


@pytest.mark.slow
def test_a_released_adapter_goes_on_to_train_the_pooler_that_its_checkpoint_lacked():
    pytest.importorskip("peft")
    stored = torch.load(FIXTURES / "lora_format_4.pt", weights_only=True)
    expert, x, y = make_lora_state.build(seed=1), make_lora_state.X, make_lora_state.Y
    expert.load_state_dict(stored["state"])
    torch.testing.assert_close(expert.advise(x).logits, stored["advice"])
    expert.learn(expert.play(x, y))
    named = dict(expert.model.named_parameters())
    steps = {n: int(expert.optimizer.state[w]["step"]) for n, w in named.items() if w.requires_grad}
    assert set(steps.values()) == {1, 3}
    assert all(("pooler" in name) == (count == 1) for name, count in steps.items())
