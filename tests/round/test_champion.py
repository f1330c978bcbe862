"""A champion serves until a challenger is shown to be better, and seldom falls to luck."""

import numpy as np
import pytest

from mlcb_torch import Blend, Selector, scores
from mlcb_torch._round.champion import Champion
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import FixedExpert
from mlcb_torch.testing.experts import same

from toys import Saboteur, batch, expert, pool, run


def batches_to_fall(gains, rows=32):
    champion, nothing = Champion("a"), Feedback(rows, 0.0)
    for count, gain in enumerate(gains.tolist()):
        if champion.is_beaten(nothing._replace(mean=gain), nothing):
            return count
    return None


NO_BETTER = {
    "noise": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_t(2.5, n),
    "skewed to small wins": lambda rng, n: 1 - rng.exponential(size=n),
    "rare blunders": lambda rng, n: 0.02 - (rng.random(n) < 0.02),
    "spells of noise": lambda rng, n: (
        rng.normal(size=n) * np.repeat(rng.lognormal(size=n // 50), 50)
    ),
    "mostly ties": lambda rng, n: rng.choice([-1, 0, 1], n, p=[0.02, 0.96, 0.02]) * 1.0,
}
"""By how much a challenger beats the champion on each batch. The mean is 0."""


@pytest.mark.parametrize(
    ("runs", "length"), [(40, 500), pytest.param(100, 10_000, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("kind", NO_BETTER)
def test_where_none_is_better_it_falls_in_at_most_one_run_of_twenty(kind, runs, length):
    rng, rows = np.random.default_rng(0), 1 if kind == "rare blunders" else 32
    length *= 3 if rows == 1 and length < 1000 else 1
    falls = [batches_to_fall(NO_BETTER[kind](rng, length), rows) for _ in range(runs)]
    assert runs - falls.count(None) <= 0.05 * runs


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_better_challenger_wins_soon_on_any_scale(scale):
    gains = np.random.default_rng(0).normal(0.5, 1, 400)
    assert 20 < batches_to_fall(scale * gains) == batches_to_fall(gains) < 300


@pytest.mark.parametrize(("worse_by", "length"), [(1e6, 30), (0.3, 20_000)])
def test_a_challenger_that_was_worse_at_first_still_wins(worse_by, length):
    gains = np.random.default_rng(0).normal(0.5, 1, length + 1000)
    gains[:length] -= 0.5 + worse_by
    assert length < batches_to_fall(gains) < length + 500


def knows(x):
    return 9 * x[:, :3]


def guesses(x):
    return x[:, 1:]


def race(function, **options):
    return Selector({"today": FixedExpert(function)} | pool(3), 2, champion="today", **options)


def test_a_fixed_champion_takes_no_slot_and_stays_while_it_is_best():
    selector = race(knows)
    results = run(selector, 80)
    assert {(result.advisor, result.loss, len(result.trained)) for result in results} == {
        ("today", 0, 2)
    }
    assert (selector.row("today").updates, selector.row("today").mean_loss) == (
        0,
        pytest.approx(0, abs=0.02),
    )


def test_it_serves_until_it_is_beaten_also_with_late_labels_and_across_a_resume():
    def play(selector, batches):
        return [
            selector.update(x, y, served.tolist(), served_by=name).advisor
            for x, y in map(batch, batches)
            for served, name in [selector.answer(x)]
        ]

    selector, resumed = race(guesses), race(guesses)
    assert play(selector, range(35)) == ["today"] * 35
    assert selector.best_name == selector.leaderboard()[0].name == "today"
    assert selector.leaderboard()[1].mean_loss < selector.row("today").mean_loss
    resumed.load_state_dict(selector.state_dict())
    assert play(selector, range(35, 90)) == play(resumed, range(35, 90))
    assert selector.champion == selector.best_name == selector.answer(batch(0)[0])[1] != "today"
    assert same(selector.state_dict(), resumed.state_dict())


def test_the_credit_goes_to_who_answered_even_if_it_has_left():
    selector, (x, y) = Selector(pool(2), 1), batch(0)
    served, name = selector.answer(x)
    selector.remove(name)
    result = selector.update(x, y, served, served_by=name)
    assert (result.advisor, result.loss) == (name, scores.zero_one(served, y).mean())


@pytest.mark.parametrize("fails", [False, True])
def test_the_leader_succeeds_a_champion_that_is_gone(fails, caplog):
    saboteur = Saboteur()
    selector = Selector({"today": expert(saboteur, lr=0), "next": expert()}, 1, champion="today")
    run(selector, 5)
    saboteur.mode = "nan"
    if not fails:
        selector.remove("today")
    assert run(selector, 1)[0].advisor == selector.champion == "next"
    assert "'next' takes its place" in caplog.text


def test_a_fixed_expert_that_is_built_late_still_takes_no_slot():
    selector = Selector({"late": lambda: FixedExpert(knows), "learner": expert()}, 1)
    assert {result.trained for result in run(selector, 20)} == {("learner",)}
    assert selector.best_name == "late"


def test_a_pool_of_fixed_experts_alone_is_ranked():
    selector = Selector({"poor": FixedExpert(guesses), "good": FixedExpert(knows)}, 1)
    assert run(selector, 20)[-1].advisor == selector.best_name == "good"


def test_probabilities_that_are_read_as_logits_are_warned_of_once(caplog):
    chances = FixedExpert(lambda x: x[:, :3].softmax(1))
    run(Selector({"logits": FixedExpert(knows), "chances": chances}, 1, score=scores.brier), 40)
    assert caplog.text.count("look like probabilities") == caplog.text.count("'chances'") == 1


def test_a_champion_is_checked_at_construction():
    with pytest.raises(ValueError, match="champion must be one of"):
        Selector(pool(), 1, champion="other")
    with pytest.raises(ValueError, match="either champion or blend"):
        race(knows, blend=Blend())
