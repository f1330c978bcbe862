"""The Optuna study behind a search: its trials, and their form in a file."""

import contextlib
import copy
import json
import logging
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import datetime
from typing import Any

import optuna
from optuna.distributions import (
    CategoricalDistribution,
    FloatDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.samplers import BaseSampler, TPESampler
from optuna.storages import BaseStorage, InMemoryStorage
from optuna.trial import FrozenTrial, Trial, TrialState

from mlcb_torch.search._samplers import Placed, Replay, generators

log = logging.getLogger("mlcb_torch")

_PICKLED = "optimizer"
"""CMA-ES keeps a pickle in trials' attributes of this name, and would load one from a file."""


class _Storage(InMemoryStorage):
    """A candidate lives on once it has a value, so a finished trial may be given a better one."""

    get_best_trial = BaseStorage.get_best_trial
    hides_heirs = False
    """From a sampler, as settings that finish a training well may start one badly."""

    def get_all_trials(self, *args: Any, **options: Any) -> list[FrozenTrial]:
        trials = super().get_all_trials(*args, **options)
        return [t for t in trials if "parent" not in t.user_attrs] if self.hides_heirs else trials

    def check_trial_is_updatable(self, trial_id: int, trial_state: TrialState) -> None:
        pass


class Trials:
    """One study. It is alone in its storage, so its id is 0 and a trial's id is its number."""

    def __init__(self, sampler: BaseSampler | None, seed: int) -> None:
        if not isinstance(sampler, BaseSampler | None):
            raise TypeError(f"sampler must be an instance such as TPESampler(), got {sampler!r}.")
        self._is_default, self._seed = sampler is None, seed
        sampler = sampler or TPESampler(seed=seed, n_startup_trials=5)
        self._unused_sampler = copy.deepcopy(sampler)
        self._open(sampler)

    def __len__(self) -> int:
        return self._storage.get_n_trials(0)

    def __getitem__(self, name: str) -> FrozenTrial:
        return self._storage.get_trial(self._numbers[name])

    def has_waiting(self) -> bool:
        return bool(self._storage.get_all_trials(0, False, (TrialState.WAITING,)))

    @contextlib.contextmanager
    def asking(
        self, name: str, draw: int, opening: bool, near: str | None, shifts: Mapping[str, float]
    ) -> Iterator[Trial]:
        """A new trial, whose values are those of `near` after `shifts`, or else a fresh draw."""
        sampler = self.study.sampler
        is_ours = near is not None or (opening and self._is_default)
        if is_ours:
            self.study.sampler = Placed(self._seed, draw, self[near].params if near else {}, shifts)
        self._storage.hides_heirs = True
        try:
            trial = self.study.ask()
            trial.set_user_attr("name", name)
            trial.set_user_attr("sampled", not is_ours)
            self._numbers[name] = trial.number
            yield trial
        finally:
            self.study.sampler, self._storage.hides_heirs = sampler, False

    def settings(self, name: str) -> dict[str, bool]:
        """Those that can vary, and whether each is a real number, in order of likely weight.

        That is the first rate, which mostly is the learning rate, and then the other real numbers.
        """
        kinds = {key: kind for key, kind in self[name].distributions.items() if not kind.single()}
        reals = {k: kind.log for k, kind in kinds.items() if isinstance(kind, FloatDistribution)}
        rates = [key for key, is_log in reals.items() if is_log]
        keys = sorted(kinds, key=lambda key: (key not in rates[:1], key not in reals, key in rates))
        return {key: key in reals for key in keys}

    def is_repeat(self, name: str) -> bool:
        this, everyone = self[name], self._storage.get_all_trials(0, False)
        return any(other.params == this.params for other in everyone[: this.number])

    def note(self, name: str, key: str, value: Any) -> None:
        self._storage.set_trial_user_attr(self._numbers[name], key, value)

    def report(self, name: str, updates: int, loss: float, value: float) -> None:
        """`loss` is the latest, and `value` is what the trial is worth so far."""
        if math.isfinite(value):
            if len(self[name].intermediate_values) < 64:
                self._storage.set_trial_intermediate_value(self._numbers[name], updates, loss)
            self.close(name, "COMPLETE", value)

    def close(self, name: str, state: str, value: float | None = None) -> None:
        trial, ended = self[name], TrialState[state]
        if trial.state == TrialState.RUNNING and trial.user_attrs["sampled"]:
            # A sampler that has been through its grid tries to stop a loop that is not running.
            with contextlib.suppress(RuntimeError):
                self.study.tell(trial.number, value, ended)
        elif trial.state == TrialState.RUNNING or ended != TrialState.FAIL:
            values = None if value is None else [value]
            self._storage.set_trial_state_values(trial.number, ended, values)

    def lineage(self, name: str) -> list[dict[str, Any]]:
        stages: list[dict[str, Any]] = []
        updates = self[name].user_attrs.get("updates", 0)
        while name and name in self._numbers:
            notes = self[name].user_attrs
            stages.insert(0, {"name": name, "params": dict(self[name].params), "updates": updates})
            name, updates = notes.get("parent", ""), notes.get("parent_updates")
        return stages

    def trimmed(self, latest: int, living: Collection[str]) -> "Trials":
        """With the latest trials, the living and their near ancestors. Optuna numbers them anew."""
        names = {stage["name"] for name in living for stage in self.lineage(name)[-latest // 2 :]}
        trials = self._storage.get_all_trials(0, False)
        kept = [trial for trial in trials[:-latest] if trial.user_attrs.get("name") in names]
        return self._with(kept + trials[-latest:], self._sampler_state())

    def state(self) -> str:
        trials = self._storage.get_all_trials(0, False)
        if any(_PICKLED in key for trial in trials for key in trial.system_attrs):
            log.warning("This sampler keeps its state as a pickle, so it starts anew after a load.")
        stored = [_stored(trial) for trial in trials]
        return json.dumps({"trials": stored, **self._sampler_state()}, default=repr)

    def restored(
        self, state: str, living: Mapping[str, int], build: Callable[[str, Replay], object]
    ) -> "Trials":
        """`build` is called for the `living`, given with the numbers that they were built under.

        It is also called where nothing else can tell which objects a trial chose among.
        """
        stored, choices = json.loads(state), dict[str, Any]()
        for trial in sorted(stored["trials"], key=lambda t: t["user"].get("name") not in living):
            name, kinds = trial["user"].get("name"), trial["distributions"]
            unknown = {key for key, kind in kinds.items() if kind is None} - choices.keys()
            if name in living or unknown:
                replay = Replay(trial["params"], living.get(name, trial["number"]))
                with contextlib.nullcontext() if name in living else contextlib.suppress(Exception):
                    build(name, replay)
                choices.update(replay.distributions)
        return self._with([_frozen(trial, choices) for trial in stored["trials"]], stored)

    def _open(self, sampler: BaseSampler) -> None:
        self._storage, self._numbers = _Storage(), dict[str, int]()
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self.study = optuna.create_study(storage=self._storage, sampler=sampler)
        optuna.logging.set_verbosity(verbosity)

    def _sampler_state(self) -> dict[str, Any]:
        states: list[Any] = [rng.get_state(legacy=True) for rng in generators(self.study.sampler)]
        return {
            "seed": self._seed,
            "sampler": type(self.study.sampler).__name__,
            "generators": [(kind, keys.tolist(), *rest) for kind, keys, *rest in states],
            "system": self._storage.get_study_system_attrs(0),
            "user": self.study.user_attrs,
        }

    def _with(self, trials: list[FrozenTrial], state: Mapping[str, Any]) -> "Trials":
        twin, sampler = copy.copy(self), copy.deepcopy(self._unused_sampler)
        if state["sampler"] != type(sampler).__name__:
            raise ValueError(
                f"The search was saved with a {state['sampler']}, but this one has a "
                f"{type(sampler).__name__}. Build the Space as it was then."
            )
        Trials._open(twin, sampler)
        Trials._fill(twin, trials, state)
        return twin

    def _fill(self, trials: list[FrozenTrial], state: Mapping[str, Any]) -> None:
        self._seed = state["seed"]
        for rng, saved in zip(generators(self.study.sampler), state["generators"], strict=False):
            rng.set_state(tuple(saved))
        for key, value in state["system"].items():
            self._storage.set_study_system_attr(0, key, value)
        for key, value in state["user"].items():
            self.study.set_user_attr(key, value)
        for trial in trials:
            self._numbers[trial.user_attrs.get("name", "")] = self._storage.create_new_trial(
                0, trial
            )


def _stored(trial: FrozenTrial) -> dict[str, Any]:
    params, kinds = dict(trial.params), dict[str, str | None]()
    for key, kind in trial.distributions.items():
        if isinstance(kind, CategoricalDistribution):
            params[key], kinds[key] = int(kind.to_internal_repr(params[key])), None
        else:
            kinds[key] = distribution_to_json(kind)
    return {
        "number": trial.number,
        "state": trial.state.name,
        "value": trial.value,
        "times": [at and at.isoformat() for at in (trial.datetime_start, trial.datetime_complete)],
        "params": params,
        "distributions": kinds,
        "reports": list(trial.intermediate_values.items()),
        "user": trial.user_attrs,
        "system": _without_pickles(trial.system_attrs),
    }


def _frozen(stored: Mapping[str, Any], choices: Mapping[str, Any]) -> FrozenTrial:
    kinds = {
        key: choices[key] if kind is None else json_to_distribution(kind)
        for key, kind in stored["distributions"].items()
    }
    start, end = (at and datetime.fromisoformat(at) for at in stored["times"])
    return FrozenTrial(
        number=stored["number"],
        trial_id=stored["number"],
        state=TrialState[stored["state"]],
        value=stored["value"],
        datetime_start=start,
        datetime_complete=end,
        params={key: kinds[key].to_external_repr(value) for key, value in stored["params"].items()},
        distributions=kinds,
        intermediate_values=dict(stored["reports"]),
        user_attrs=stored["user"],
        system_attrs=_without_pickles(stored["system"]),
    )


def _without_pickles(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if _PICKLED not in key}
