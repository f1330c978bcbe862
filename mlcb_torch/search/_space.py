"""A search space in place of a fixed pool."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.seeding import seed_from_global_state
from mlcb_torch.experts import Expert
from mlcb_torch.search._breeder import Breeder, Tally
from mlcb_torch.search._contest import Contest, Progress
from mlcb_torch.search._ladder import Candidate, Ladder
from mlcb_torch.search.protocol import Host, Referee

if TYPE_CHECKING:
    import optuna

_MOST_TRIALS, _MOST_TRIALS_ON_A_STREAM = 1000, 64


class Space:
    """Given as a `Selector`'s experts: candidates are drawn, tried, varied and retired as it runs.

    Args:
        build: `build(trial)` gets an Optuna trial and returns an expert. It trains nothing.
        sampler: Any Optuna sampler, for the fresh draws. Unless given, the first draws are spread
            evenly from the middle of each range, and TPE makes the rest.
        seed: For the draws and the candidates' weights. Follows `torch.manual_seed` unless given.
        size: The most candidates that are alive at once. Unless given, 7 more than the budget.
    """

    def __init__(
        self,
        build: "Callable[[optuna.Trial], Expert]",
        sampler: "optuna.samplers.BaseSampler | None" = None,
        seed: int | None = None,
        *,
        size: int | None = None,
    ) -> None:
        from mlcb_torch.search._trials import Trials  # Imports Optuna.

        if not callable(build):
            raise TypeError(f"build must be a function of an Optuna trial, got {build!r}.")
        seed = seed_from_global_state() if seed is None else whole_number("seed", seed, 0) % 2**32
        breeder = Breeder(build, Trials(sampler, seed), Tally(seed))
        self._contest = Contest(breeder, 0 if size is None else whole_number("size", size, 2))
        self._host: Host | None = None

    @property
    def study(self) -> "optuna.Study":
        """A trial for each candidate, whose value is its best loss. Lower is better."""
        return self._breeder.trials.study

    @property
    def failures(self) -> int:
        """How many candidates could not be built or trained. Their trials say why."""
        return self._breeder.tally.failures

    def lineage(self, name: str) -> list[dict[str, Any]]:
        """How a candidate's weights came about: each stage's `name`, `params` and `updates`."""
        try:
            return self._breeder.trials.lineage(name)
        except KeyError:
            raise ValueError(f"The study has no candidate {name!r}.") from None

    # What follows is for the selector and `fit`; see `protocol.Search`.

    def first_candidates(self, budget: int) -> dict[str, Expert]:
        contest, breeder = self._contest, self._breeder
        if breeder.tally.born:
            raise ValueError("This Space is already in use. Give each selector a new one.")
        contest.size = contest.size or budget + 7
        if contest.size <= budget:
            raise ValueError(f"size must be above the budget of {budget}, got {contest.size}.")
        experts: dict[str, Expert] = {}
        while len(experts) <= budget and not breeder.has_given_up:
            if made := breeder.draw(opening=True):
                contest.living[made[0].name], experts[made[0].name] = made
        if not experts and breeder.first_error is not None:
            raise breeder.first_error
        return experts

    def after_round(self, host: Host, trained: Sequence[str]) -> None:
        self._host, contest = host, self._contest
        born = self._breeder.tally.born
        contest.after_round(host, trained)
        most = _MOST_TRIALS if contest.referee else _MOST_TRIALS_ON_A_STREAM
        if self._breeder.tally.born > born and len(self._breeder.trials) > most:
            self._breeder.trials = self._breeder.trials.trimmed(most // 2, contest.living)

    def replace_failed(self, host: Host) -> bool:
        self._contest.bury(host)
        return bool(self._contest.living)

    def params(self, name: str) -> dict[str, Any] | None:
        return dict(self._breeder.trials[name].params) if name in self._contest.living else None

    def begin(self, referee: Referee) -> None:
        self._contest.referee = referee

    def end(self, *, validate: bool) -> None:
        contest, host = self._contest, self._host
        try:
            if validate and host is not None and contest.now.validated and contest.living:
                leader = contest.leader(host)
                if leader.work > leader.judged_at or leader.own_best == float("inf"):
                    contest.judge(host, leader, 1.0)
        finally:
            contest.referee = None

    def state_dict(self) -> dict[str, Any]:
        contest = self._contest
        return {
            "living": [asdict(candidate) for candidate in contest.living.values()],
            "ladder": asdict(contest.ladder),
            "progress": asdict(contest.now),
            "tally": asdict(self._breeder.tally),
            "trials": self._breeder.trials.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> tuple[dict[str, Expert], Callable[[], None]]:
        state, breeder, experts = copy.deepcopy(state), self._breeder, {}
        living = {saved["name"]: Candidate(**saved) for saved in state["living"]}

        def rebuild(name: str, trial: Any) -> None:
            experts[name] = breeder.built(trial, living[name].seed if name in living else 0)

        numbers = {name: candidate.number for name, candidate in living.items()}
        try:
            trials = breeder.trials.restored(state["trials"], numbers, rebuild)
        except (ValueError, LookupError) as error:
            raise ValueError(
                f"The saved search does not fit this Space: {error} Use the build that made it."
            ) from error
        contest = Contest(
            Breeder(breeder.build, trials, Tally(**state["tally"])), self._contest.size
        )
        contest.living, contest.referee = living, self._contest.referee
        contest.ladder, contest.now = Ladder(**state["ladder"]), Progress(**state["progress"])
        return {name: experts[name] for name in living}, lambda: setattr(self, "_contest", contest)

    @property
    def _breeder(self) -> Breeder:
        return self._contest.breeder
