import random
from contextlib import nullcontext
from itertools import pairwise

import pytest

from experiments.serving import calls, data, errors, growth
from experiments.serving.server import serving


@pytest.fixture
def stream():
    """The rule flips once the history is over, so only a learner can be right."""
    draw = random.Random(0)
    features = [{"a": draw.gauss(0, 1), "b": draw.choice("xy")} for _ in range(data.HISTORY + 3000)]
    is_high = [(row["a"] > 0) == (n < data.HISTORY) for n, row in enumerate(features)]
    return data.Stream(features, ["high" if high else "low" for high in is_high])


def test_river_is_scored_before_it_learns(stream):
    class Echo:
        latest = False

        def learn_one(self, features, target):
            self.latest = target

        def predict_one(self, features):
            return self.latest

    labels = stream.labels[data.HISTORY - 1 :]
    changes = sum(a != b for a, b in pairwise(labels))
    assert errors.river_error(stream, Echo(), 1) == pytest.approx(changes / 3000)


@pytest.mark.slow
def test_the_parts_that_call_the_command_run(stream, monkeypatch):
    monkeypatch.setattr(calls, "_BLOCKS", 1)
    monkeypatch.setattr(calls, "_BLOCK_SECONDS", 0.3)
    with serving(stream, "rounds=50", "serve.max_wait=0") as server:
        for module in (calls, errors, growth):
            monkeypatch.setattr(module, "serving", lambda *_: nullcontext(server))
        monkeypatch.setattr(calls, "_ids", iter(range(10_000, 10**6)))
        assert errors.served_error(stream, None) > 0.8
        assert [row[0] for row in growth.growth(stream, 5000)] == ["500", "5,000"]
        assert len(list(calls.calls_per_second(stream))) == 4
