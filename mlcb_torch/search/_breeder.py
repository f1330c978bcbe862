"""Builds candidates: fresh draws, neighbours of the leader, and its heirs."""

import logging
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from random import Random
from typing import TYPE_CHECKING, Any

import torch

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.seeding import derived_seed, generator_states, restore_generators, seed_all
from mlcb_torch.experts import Expert
from mlcb_torch.search._ladder import Candidate
from mlcb_torch.search.protocol import Host

if TYPE_CHECKING:
    from mlcb_torch.search._trials import Trials

log = logging.getLogger("mlcb_torch")

Birth = tuple[Candidate, Expert]

_MOST_FAILURES = 64
"""In a row, before a search gives up drawing."""
_SHIFT = 0.08, 0.2
"""How far a variation moves a setting, as a share of its range."""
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
    keeps_shapes: dict[str, bool] = field(default_factory=dict)
    """For each setting that it is known of, whether weights can be inherited across a change."""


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
        near = (
            None if leader is None or tally.repeats_in_a_row else trials.lineage(leader)[0]["name"]
        )
        shifts = {} if near is None else self._shifts(trials.settings(near), 0.7)
        birth = self._make(opening or tally.repeats_in_a_row > 0, near, shifts)
        if birth is None or self.is_exhausted:
            return birth
        if not trials.is_repeat(birth[0].name):
            tally.repeats_in_a_row = 0
            return birth
        tally.repeats_in_a_row += 1
        trials.close(birth[0].name, "PRUNED")
        return None

    def heirs_shifts(self, parent: str) -> dict[str, float]:
        """A move of the settings that are thought to keep the shapes. Empty if there are none."""
        known, settings = self.tally.keeps_shapes, self.trials.settings(parent)
        return self._shifts({k: real for k, real in settings.items() if known.get(k, True)}, 0.25)

    def heir(self, host: Host, parent: Candidate, shifts: Mapping[str, float]) -> Birth | None:
        """A candidate that goes on from `parent`'s weights with other settings, if they fit."""
        if self.trials.has_waiting() or not (
            made := self._make(False, parent.name, shifts, parent)
        ):
            return None
        (child, expert), known = made, self.tally.keeps_shapes
        try:
            fits = hasattr(expert, "inherit") and expert.inherit(host.expert(parent.name))
        except Exception as error:
            self.fail(child.name, error)
            return None
        if not fits:
            known[self.random().choice([k for k in shifts if k not in known] or [*shifts])] = False
            self.trials.close(child.name, "PRUNED")
            return None
        known.update(dict.fromkeys(shifts, True))
        self.trials.note(child.name, "parent", parent.name)
        self.trials.note(child.name, "parent_updates", parent.updates)
        own = {"name": child.name, "number": child.number, "updates": 0, "own_best": child.own_best}
        return Candidate(**asdict(parent) | own), expert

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
        before = generator_states()
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(gpus), torch.inference_mode(False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Choices for a categorical distribution")
            try:
                seed_all(seed)
                return self.build(trial)
            finally:
                restore_generators(before)

    def _make(
        self,
        opening: bool,
        near: str | None,
        shifts: Mapping[str, float],
        parent: Candidate | None = None,
    ) -> Birth | None:
        tally, name = self.tally, f"trial {self.tally.born}"
        # An heir has its parent's seed, so that weights which are drawn and then frozen agree.
        seed = derived_seed(tally.seed, name) if parent is None else parent.seed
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

    def _shifts(self, settings: Mapping[str, bool], chance_of_other: float) -> dict[str, float]:
        """Moves all the real numbers, or by chance one of the other settings, and that further."""
        rng = self.random()
        moved, reach = [key for key, is_real in settings.items() if is_real], 1
        others = [key for key in settings if key not in moved]
        if others and (not moved or rng.random() < chance_of_other):
            moved, reach = [rng.choice(others)], 2
        return {key: reach * rng.choice((-1, 1)) * rng.uniform(*_SHIFT) for key in moved}
