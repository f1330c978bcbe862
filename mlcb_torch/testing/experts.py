"""The conformance suite for the `Expert` protocol."""

import copy
import io
import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mlcb_torch import Expert, Selector
from mlcb_torch._common.calling import call
from mlcb_torch._common.tensors import leaves, map_leaves, same
from mlcb_torch.experts.protocol import OwnScores
from mlcb_torch.scores import zero_one


class ExpertSuite(ABC):
    """Subclass it under a name that pytest collects, and supply the expert and its data."""

    @abstractmethod
    def make_expert(self) -> Expert:
        """A new expert that is the same at every call."""

    @abstractmethod
    def make_batch(self, index: int) -> tuple[Any, Any]:
        """`(x, y)`, the same for the same index and different for another."""

    def score(self, outputs: Any, y: Any) -> Tensor:
        return zero_one(outputs, y)

    def test_follows_the_protocol(self) -> None:
        assert isinstance(self.make_expert(), Expert)

    def test_advises_before_any_update(self) -> None:
        x, y = self.make_batch(0)
        scores = self.score(self.make_expert().advise(x), y)
        assert len(scores) == len(leaves(y)[0])
        assert scores.isfinite().all()

    def test_learning_changes_the_advice(self) -> None:
        expert, (x, _) = self.make_expert(), self.make_batch(0)
        first = copy.deepcopy(expert.advise(x))
        changed = False
        for index in range(40):
            self._train(expert, range(index, index + 1))
            changed = changed or not same(first, expert.advise(x))
        assert changed

    def test_advice_changes_nothing(self) -> None:
        asked, unasked = self.make_expert(), self.make_expert()
        for index in range(6):
            x, _ = self.make_batch(100 + index)
            assert same(asked.advise(x), asked.advise(x))
            steps = range(index, index + 1)
            assert same(self._train(asked, steps), self._train(unasked, steps))
        assert same(asked.state_dict(), unasked.state_dict())

    def test_outputs_do_not_depend_on_the_targets(self) -> None:
        one, other = self._trained(), self._trained()
        x, y = self.make_batch(50)
        outputs = one.play(x, y)
        if not isinstance(outputs, OwnScores):  # A step's own scores may well depend on them.
            assert same(outputs, other.play(x, self.make_batch(51)[1]))

    def test_play_leaves_the_advice_alone(self) -> None:
        expert, (x, y) = self._trained(), self.make_batch(50)
        before = copy.deepcopy(expert.advise(x))
        expert.play(x, y)
        assert same(before, expert.advise(x))

    def test_rewind_undoes_play(self) -> None:
        rewound, untouched = self._trained(), self._trained()
        rewound.rewind()
        rewound.play(*self.make_batch(50))
        rewound.rewind()
        assert same(rewound.state_dict(), untouched.state_dict())
        assert same(self._train(rewound, range(5, 9)), self._train(untouched, range(5, 9)))

    def test_leaves_the_batch_alone(self) -> None:
        expert, (x, y) = self.make_expert(), self.make_batch(0)
        expert.advise(x)
        self._update(expert, x, y)
        assert same((x, y), self.make_batch(0))

    def test_keeps_to_its_own_randomness(self) -> None:
        one, other = self.make_expert(), self.make_expert()
        batches = [self.make_batch(index) for index in range(5)]
        for expert in (one, other):
            torch.rand(1)
            before = torch.get_rng_state()
            for x, y in batches:
                self._update(expert, x, y)
            assert torch.equal(before, torch.get_rng_state())
        assert same(one.state_dict(), other.state_dict())

    def test_resumes_from_a_saved_state(self) -> None:
        for updates in (0, 5):
            original, restored = self.make_expert(), self.make_expert()
            self._train(original, range(updates))
            file = io.BytesIO()
            torch.save(original.state_dict(), file)
            file.seek(0)
            state = torch.load(file, weights_only=True)
            loaded = copy.deepcopy(state)
            restored.load_state_dict(state)
            assert same(self._train(original, range(5, 12)), self._train(restored, range(5, 12)))
            assert same(original.state_dict(), restored.state_dict())
            assert same(state, loaded), "training wrote into the state that was loaded"

    def test_state_does_not_grow(self) -> None:
        expert, sizes = self.make_expert(), []
        for steps in (range(30), range(30, 90)):
            self._train(expert, steps)
            sizes.append(_size(expert.state_dict()))
        assert sizes[1] <= sizes[0]

    def test_export_stands_alone(self) -> None:
        expert, (x, _) = self._trained(), self.make_batch(50)
        model, advice = expert.export(), copy.deepcopy(expert.advise(x))
        self._train(expert, range(5, 12))
        assert not model.training
        with torch.no_grad():
            torch.testing.assert_close(call(model, x), advice)

    def test_regret_bound_is_not_negative_and_never_falls(self) -> None:
        bounds = self._bounds(self.make_expert())[1]
        if any(bound is not None for bound in bounds):
            assert None not in bounds, "it states a bound after some updates and none after others"
            assert all(a <= b for a, b in pairwise([0.0, *bounds])), f"the bounds are {bounds}"

    def test_regret_keeps_to_its_bound(self) -> None:
        """Its last advice is one fixed choice in hindsight, so U must cover the gap to that."""
        expert = self.make_expert()
        played, bounds = self._bounds(expert)
        regret = 0.0
        for index, outputs in enumerate(played):
            x, y = self.make_batch(index)
            regret += (self.score(outputs, y) - self.score(expert.advise(x), y)).mean().item()
        bound = math.inf if bounds[-1] is None else bounds[-1]
        assert regret <= bound, f"its regret is at least {regret:g}, above its bound of {bound:g}"

    def test_runs_in_a_selector(self) -> None:
        def bounded(outputs: Any, y: Any) -> Tensor:
            return self.score(outputs, y).clamp(0, 1)

        selector = Selector({"a": self.make_expert(), "b": self.make_expert()}, 1, score=bounded)
        for index in range(6):
            selector.update(*self.make_batch(index))
        assert [row.status for row in selector.leaderboard()] == ["active", "active"]
        assert sum(row.updates for row in selector.leaderboard()) == 6

    def _bounds(self, expert: Expert) -> tuple[list[Any], list[Any]]:
        """Its outputs in 20 updates, and the bound that it states after each."""
        played, bounds = [], []
        for index in range(20):
            played += self._train(expert, range(index, index + 1))
            bounds.append(expert.regret_bound(index + 1, 0.05))
        return played, bounds

    def _trained(self) -> Expert:
        expert = self.make_expert()
        self._train(expert, range(5))
        return expert

    def _train(self, expert: Expert, steps: range) -> list[Any]:
        return [self._update(expert, *self.make_batch(index)) for index in steps]

    def _update(self, expert: Expert, x: Any, y: Any) -> Any:
        """Returns the outputs that it played, which are its advice if it has a step of its own."""
        played = expert.play(x, y)
        own = played.values if isinstance(played, OwnScores) else None
        outputs = map_leaves(
            torch.clone, expert.advise(x) if isinstance(played, OwnScores) else played
        )
        expert.learn(self.score(outputs, y) if own is None else own)
        return outputs


def _size(state: Any) -> int:
    if isinstance(state, Tensor):
        return state.numel()
    if isinstance(state, dict):
        state = list(state.values())
    return sum(map(_size, state)) if isinstance(state, (tuple, list)) else 1
