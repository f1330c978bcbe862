"""A scheduler that asks hears how the advice scored beside the advisor's own training pass."""

import pytest
from rank_toys import Listener, told_of_advice
from torch import nn

from mlcb_torch import Blend, Selector

from toys import batch, expert, pool, run


def test_it_is_told_before_each_round_ends():
    heard = told_of_advice(Selector)
    told, observed = heard[::2], heard[1::2]
    assert [each[0] for each in heard] == ["advice", "round"] * 6
    assert [each[1:] for each in told] == [each[1:] for each in observed]
    assert any(own != advice for _, _, own, advice in told)


def test_it_costs_no_pass():
    passes = []
    (probe := nn.Identity()).register_forward_hook(lambda *_: passes.append(1))
    selector = Selector({"a": expert(probe), "b": expert()}, 2, scheduler=Listener())
    run(selector, 4)
    passes.clear()
    run(selector, 3)
    assert len(passes) == 6


def late(selector):
    answers = [selector.predict(batch(index)[0]) for index in range(3)]
    for index, answer in enumerate(answers):
        selector.update(*batch(index), served=answer)


@pytest.mark.parametrize(
    ("advisor", "blend", "play"),
    [
        (2, None, lambda selector: run(selector, 3)),
        (0, Blend(2), lambda selector: run(selector, 3)),
        (0, None, late),
        (0, None, lambda selector: [selector.update(*batch(0), score_on=batch(1)) for _ in "abc"]),
    ],
    ids=["idle advisor", "blend", "late labels", "another batch"],
)
def test_it_is_told_nothing_of_other_scores(advisor, blend, play):
    play(Selector(pool(3), 2, scheduler=(listener := Listener(advisor)), blend=blend))
    assert [each[0] for each in listener.heard] == ["round"] * 3
