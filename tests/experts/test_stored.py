"""Experts that a release saved open whole, and go on as they did."""

from pathlib import Path

import pytest
import torch
from fixtures.make_experts import GOES_ON_FOR, KINDS, SAVED_AT, build, play

STORED = torch.load(Path(__file__).parents[1] / "fixtures/experts_format_3.pt", weights_only=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_state_gives_the_same_rounds_and_weights(kind, request):
    if kind == "batch norm":
        request.getfixturevalue("stored_dropout")
    expert, stored = build(kind, seed=1), STORED[kind]
    expert.load_state_dict(stored["state"])
    rounds = play(kind, expert, range(SAVED_AT, SAVED_AT + GOES_ON_FOR))
    # Another processor may round otherwise, which half precision magnifies.
    close = {"rtol": 2e-2, "atol": 2e-3} if kind in ("bfloat16", "loss scaling") else {}
    torch.testing.assert_close(rounds, stored["rounds"], **close)
    torch.testing.assert_close(dict(expert.export().state_dict()), stored["weights"], **close)
