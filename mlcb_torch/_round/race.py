"""The parts of a selector, and how experts enter and leave them."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from mlcb_torch._diagnostics.blame import Blame
from mlcb_torch._diagnostics.first_look import FirstLooks
from mlcb_torch._pool.member import Builder
from mlcb_torch._pool.protocol import Pool
from mlcb_torch._round import stages
from mlcb_torch._round.advice_check import AdviceCheck
from mlcb_torch._round.backbone import Backbone
from mlcb_torch._round.roster import Roster
from mlcb_torch._round.scoring import Scorer
from mlcb_torch._round.serving import Serving
from mlcb_torch._round.watches import ServedWatch
from mlcb_torch._storage.selector_state import RankedBy
from mlcb_torch.blend import Blend
from mlcb_torch.experts import Expert
from mlcb_torch.results import Row
from mlcb_torch.schedulers import Scheduler
from mlcb_torch.search.protocol import Search

log = logging.getLogger("mlcb_torch")


class Race:
    """All that a round reads and writes. It is also the `Host` that a search sees."""

    def __init__(
        self,
        experts: Mapping[str, Expert | Builder] | Search,
        budget: int,
        scheduler: Scheduler,
        scorer: Scorer,
        pool: Pool,
        *,
        blend: Blend | None,
        backbone: Backbone | None,
        advise_every: int,
        champion: str | None,
    ) -> None:
        self.budget, self.advise_every = budget, advise_every
        self.scorer, self.pool, self.blend, self.backbone = scorer, pool, blend, backbone
        self.search = None if isinstance(experts, Mapping) else experts
        given = experts if isinstance(experts, Mapping) else experts.first_candidates(budget)
        given = {_checked_name(name): expert for name, expert in given.items()}
        if champion is not None and champion not in given and self.search is None:
            raise ValueError(f"champion must be one of {list(given)}, got {champion!r}.")
        built = [name for name, expert in given.items() if pool.add(name, expert)]
        self.roster = Roster(list(given), budget, scheduler, pool.kept, champion)
        self.blame, self.looks, self.advice_check = Blame(), FirstLooks(), AdviceCheck()
        self.serving = Serving(pool, self.roster, self.blame, blend)
        self.watch = ServedWatch(scorer)
        self.rounds = 0
        self.is_timed, self.serves = False, True
        """Whether experts are charged for their time, and whether anybody needs the advice."""
        self.observers: list[Callable[[Any], object]] = []
        self.traits: dict[str, stages.Traits] = {}
        """Of those that have been built."""
        self._warned: set[str] = set()
        self.meet(built + [name for name in given if name == champion])

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no observers: they belong to whoever subscribed them."""
        return vars(self) | {"observers": []}

    def meet(self, names: Sequence[str]) -> None:
        """Learn the traits of these experts, which builds them if need be."""
        for name in names:
            if name not in self.traits:
                traits = self.pool.gather([name], stages.traits)[name]
                self.roster.entries[name].params = traits.params
                if traits.is_fixed:
                    self.roster.watch(name)
                self.traits[name] = traits

    def row(self, name: str) -> Row:
        return self.roster.row(name, None if self.search is None else self.search.params(name))

    def is_drawn(self, name: str) -> bool:
        return self.search is not None and self.search.params(name) is not None

    def note_ranked_by(self, name: str, ranked_by: RankedBy) -> None:
        """Warns once if this makes the pool compare figures that need not be on one scale."""
        self.roster.entries[name].ranked_by = ranked_by
        scales = {
            self.traits[other].loss_scale if entry.ranked_by == "loss" else None: other
            for other, entry in self.roster.entries.items()
            if other in self.traits and (entry.ranked_by or entry.updates)
        }
        if len(scales) > 1:
            self._warn_once(
                "The experts %r and %r are compared by their own losses, which need not be on one "
                "scale: the one with the smaller penalty or the easier task wins. Have each step "
                "return (loss, scores) with scores that mean the same, or pass y.",
                *list(scales.values())[:2],
            )

    def warn_of_idlers(self) -> None:
        """In a round without labels, only those who train are scored."""
        for name in filter(None, [self.champion, *self.roster.fixed]):
            self._warn_once("Without y, %r is scored only in rounds in which it trains.", name)

    def _warn_once(self, message: str, *arguments: Any) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message, *arguments)

    def forget(self, name: str) -> None:
        """Drop what is known of an expert besides its place in the pool and on the roster."""
        self.traits.pop(name, None)
        self.looks.forget(name)
        self.serving.unsettled.pop(name, None)

    # `Host`

    def __contains__(self, name: str) -> bool:
        return name in self.roster.entries

    @property
    def champion(self) -> str | None:
        return None if self.roster.champion is None else self.roster.champion.name

    def failures(self) -> Mapping[str, str]:
        return self.roster.failures

    def leaderboard(self) -> list[Row]:
        return [self.row(name) for name in (*self.roster.ranking(), *self.roster.failures)]

    def expert(self, name: str) -> Expert:
        return self.pool.gather([name], dict)[name].expert

    def add(self, name: str, expert: Expert | Builder, parent: str | None = None) -> None:
        if (name := _checked_name(name)) in self:
            raise ValueError(f"There is already an expert {name!r}. Choose another name.")
        with self.serving.lock:
            is_built = self.pool.add(name, expert)
            self.roster.add(name, parent)
            self.serving.period = object()
            try:
                self.meet([name] if is_built else [])
            except BaseException:
                self.remove(name)
                raise

    def remove(self, name: str) -> None:
        with self.serving.lock:
            self.roster.remove(name)
            self.pool.remove(name)
            self.forget(name)
            self.advice_check.forget(name)
            if self.blend is not None:
                self.blend.forget(name)
            self.serving.period = object()

    def favour(self, first: Collection[str], then: Collection[str]) -> None:
        entries = self.roster.entries
        groups = ([entries[name].index for name in names] for names in (first, then))
        self.roster.tell("favour", *groups)

    def seconds(self, name: str) -> float | None:
        return self.roster.seconds(name) if self.is_timed else None


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"An expert's name must be a string that is not blank, got {name!r}.")
    return str(name)
