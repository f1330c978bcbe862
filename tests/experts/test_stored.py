"""Experts that a release saved open whole, and go on as they did."""

from pathlib import Path

import pytest
import torch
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
