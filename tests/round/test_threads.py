"""`predict` may be called from any thread at any time."""

import itertools
import sys
import threading

import pytest
import torch
from torch import nn

from mlcb_torch import Selector
from mlcb_torch.schedulers import RoundRobin

from toys import batch, expert, run

X, Y = batch(0)
PATIENCE = 30
"""Seconds after which a thread is taken to be stuck."""


def started(work):
    """It may wait for a lock, so it gets only a moment now, and is to be joined later."""
    thread = threading.Thread(target=work)
    thread.start()
    thread.join(0.005)
    return thread


def test_the_advisor_may_be_removed_at_any_call_within_predict():
    for moment in range(0, 60, 2):
        selector = Selector({"a": expert(), "b": expert()}, 2)
        selector.update(X, Y)
        calls, threads, advisor = itertools.count(-moment), [], selector.best_name

        def switch(frame, event, _, state=(selector, calls, threads, advisor)):
            selector, calls, threads, advisor = state
            if event == "call" and next(calls) == 0:
                threads.append(started(lambda: selector.remove(advisor)))

        sys.setprofile(switch)
        try:
            outputs = selector.predict(X)
        finally:
            sys.setprofile(None)
        for thread in threads:
            thread.join()
        assert outputs.shape == (16, 3)


def test_during_a_load_it_answers_as_before_or_as_after():
    trained, serving = (Selector({"slow": expert(lr=1e-6), "good": expert()}, 2) for _ in "ab")
    run(trained, 40)
    answers, threads = [serving.predict(X), trained.predict(X)], []

    class Slow(dict):
        def __getitem__(self, name):
            threads.append(started(lambda: answers.append(serving.predict(X))))
            return super().__getitem__(name)

    state = trained.state_dict()
    serving.load_state_dict(state | {"experts": Slow(state["experts"])})
    for thread in threads:
        thread.join()
    old, new, *seen = answers
    assert len(seen) == 2
    assert all(torch.equal(each, old) or torch.equal(each, new) for each in seen)


@pytest.mark.parametrize("parks", [False, True])
def test_it_is_answered_in_the_middle_of_a_round(parks, tmp_path):
    answered = []

    def step(model, x, y):
        thread = started(lambda: answered.append(selector.predict(X)))
        thread.join(PATIENCE)
        assert not thread.is_alive()
        return nn.functional.cross_entropy(model(x), y)

    pool = {str(i): expert(nn.Linear(8, 200), nn.Linear(200, 8), step=step) for i in range(6)}
    selector = Selector(pool, 1, scheduler=RoundRobin(), park=tmp_path if parks else None)
    assert sum(len(result.trained) for result in run(selector, 12)) == len(answered) == 12
