"""Builds candidates: fresh draws, neighbours of the leader, and its heirs."""

import logging
import math
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from random import Random
from typing import TYPE_CHECKING, Any

import torch

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.seeding import derived_seed, seeded
from mlcb_torch.experts import Expert
from mlcb_torch.search._ladder import Candidate
from mlcb_torch.search.protocol import Host

if TYPE_CHECKING:
    from mlcb_torch.search._trials import Trials

log = logging.getLogger("mlcb_torch")

Birth = tuple[Candidate, Expert]

_MOST_FAILURES = 64
"""In a row, before a search gives up drawing."""
_MOST_SWEPT = 4
_MOST_REPEATS = 10
"""In a row, before every point of a finite space is taken to have been drawn."""


@dataclass
class Tally:
    seed: int
    born: int = 0
    draws: int = 0
    failures: int = 0
    failures_in_a_row: int = 0
    repeats_in_a_row: int = 0
    swept: list[str] = field(default_factory=list)
    """The discrete settings that have been tried one step up from a leader's."""
    shaping: list[str] = field(default_factory=list)
    """The settings across a change of which weights could not be inherited."""


class Breeder:
    def __init__(self, build: Callable[[Any], Expert], trials: "Trials", tally: Tally) -> None:
        self.build, self.trials, self.tally = build, trials, tally
        self.first_error: Exception | None = None

    @property
    def has_given_up(self) -> bool:
        return self.tally.failures_in_a_row >= _MOST_FAILURES

    @property
    def is_exhausted(self) -> bool:
        return self.tally.repeats_in_a_row >= _MOST_REPEATS

    def random(self) -> Random:
        """A generator for the next birth, so that there is none to save."""
        return Random(derived_seed(self.tally.seed, f"choices {self.tally.born}"))

    def draw(self, opening: bool, leader: str | None = None) -> Birth | None:
        """A candidate with new weights, and the sampler's settings or some near `leader`'s first.

        None if it fails, or repeats an earlier one while there may be others.
        """
        tally, trials = self.tally, self.trials
        if trials.has_waiting():
            return self._make(False, None, {})
        near = trials.lineage(leader)[0]["name"] if leader and not tally.repeats_in_a_row else None
        keys, rng = [*trials.settings(near)] if near else [], self.random()
        moved = rng.sample(keys, min(len(keys), rng.choice((1, 2, 2, 3))))
        shifts = {key: rng.choice((-1, 1)) * rng.uniform(0.7, 1.3) for key in moved}
        if near and leader and (unswept := self.unswept(leader)):
            shifts = {unswept[0]: 1.0}
            tally.swept.append(unswept[0])
        birth = self._make(opening or tally.repeats_in_a_row > 0, near, shifts)
        if birth is None or self.is_exhausted:
            return birth
        if not trials.is_repeat(birth[0].name):
            tally.repeats_in_a_row = 0
            return birth
        tally.repeats_in_a_row += 1
        trials.close(birth[0].name, "PRUNED")
        return None

    def unswept(self, name: str) -> list[str]:
        swept, settings = self.tally.swept, self.trials.settings(name)
        keys = [key for key, is_real in settings.items() if not is_real and key not in swept]
        return [] if self.is_exhausted or self.has_given_up else keys[: _MOST_SWEPT - len(swept)]

    def heritable(self, name: str) -> list[str]:
        """The settings that are not known to change the shapes."""
        return [key for key in self.trials.settings(name) if key not in self.tally.shaping]

    def heir(self, host: Host, parent: Candidate, key: str, shift: float) -> Birth | None:
        """A candidate that goes on from `parent`'s weights, if they fit, with one setting moved."""
        if self.trials.has_waiting():
            return None
        made = self._make(False, parent.name, {key: shift}, parent)
        if made is None:
            return None
        child, expert = made
        try:
            fits = hasattr(expert, "inherit") and expert.inherit(host.expert(parent.name))
        except Exception as error:
            self.fail(child.name, error)
            return None
        if not fits:
            self.tally.shaping.append(key)
            self.trials.close(child.name, "PRUNED")
            return None
        self.trials.note(child.name, "parent", parent.name)
        self.trials.note(child.name, "parent_updates", parent.updates)
        heir = replace(parent, name=child.name, number=child.number, updates=0, own_best=math.inf)
        return heir, expert

    def fail(self, name: str, cause: Exception | str) -> None:
        if isinstance(cause, Exception):
            reraise_interrupt(cause)
            if not self.tally.failures:
                self.first_error = cause
                traceback.clear_frames(cause.__traceback__)  # They may hold a model.
            cause = f"{type(cause).__name__}: {cause}"
        if not self.tally.failures:
            log.warning(
                "The search passes over %s, %s, as it will over others that fail. %s",
                *(name, self.trials[name].params, cause),
            )
        self.tally.failures += 1
        self.tally.failures_in_a_row += 1
        self.trials.note(name, "failure", cause)
        self.trials.close(name, "FAIL")

    def built(self, trial: Any, seed: int) -> Expert:
        """The same trial and seed give the same expert, and the caller's generators are spared."""
        with seeded(seed), torch.inference_mode(False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Choices for a categorical distribution")
            return self.build(trial)

    def _make(
        self,
        opening: bool,
        near: str | None,
        shifts: Mapping[str, float],
        parent: Candidate | None = None,
    ) -> Birth | None:
        tally, name = self.tally, f"trial {self.tally.born}"
        # With one seed, settings are compared and not luck, and frozen weights suit an heir.
        seed = derived_seed(tally.seed, name if self.is_exhausted else "weights")
        seed = seed if parent is None else parent.seed
        tally.born, tally.draws = tally.born + 1, tally.draws + (parent is None)
        with self.trials.asking(name, tally.draws - 1, opening, near, shifts) as trial:
            try:
                expert = self.built(trial, seed)
            except Exception as error:
                self.fail(name, error)
                return None
        if not isinstance(expert, Expert):
            raise TypeError(
                "build must return an expert, such as TorchExpert(model, optimizer), got "
                f"{type(expert).__name__}. The search does the training."
            )
        return Candidate(name, seed, trial.number), expert
