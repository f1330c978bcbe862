"""Divides the rounds into turns: newcomers' trials, the leader's duels, and the scheduler's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from mlcb_torch.search._breeder import Birth, Breeder
from mlcb_torch.search._ladder import Candidate, Ladder
from mlcb_torch.search.protocol import Host, Referee


@dataclass(frozen=True)
class Rules:
    """Set on the tuning tasks of `experiments/search`. A time is a share of the whole run."""

    first_trial: float = 0.005
    """The time that a newcomer gets, within `least_updates` and `most_updates`."""
    least_updates: int = 6
    most_updates: int = 64
    telling_updates: int = 16
    longest_first_trial: float = 0.02
    """Fewer updates than that tell little, so a newcomer may take this much time to make them."""
    opening_draws: int = 13
    opening_ends: float = 0.16
    trials_until: float = 0.3
    open_trials_until: float = 0.55
    """In its place, while it is still open which candidate should go on."""
    duels_until: float = 0.65
    ample_run: float = 60
    """In first trials. A run that is shorter than this commits sooner."""
    first_promoted: float = 0.35
    promoted: float = 0.5
    """The share of those at the first rung, and at each later one, that go on."""
    patience: float = 1.6
    """One has stalled once its work is this many times that at its last clear gain."""
    looks: int = 3
    """The most validations from one rung to the next."""
    thrift: float = 1.5
    """On the price of validating, which leaves room for the last one and for costly candidates."""
    neighbours: float = 0.67
    """The share of draws after the opening that are made near the leader."""
    charge: float = 0.3
    charge_per_rung: float = 0.15
    """An update counts as its cost to a power, which grows from `charge` to 1. Fewer updates hurt
    far more in a short trial than they will in the whole run."""


RULES = Rules()
_ENDLESS_UNIT, _ENDLESS_DRAWS, _LONGEST_DUEL = 32, 8, 8
"""With no end in sight: a first trial, the opening, and a duel in units."""
_MOST_TIME = 4
"""However costly a candidate is, its trials take at most this many times the usual."""
_MOST_OVERSPEND = 3
"""If one validation batch costs this many times what a rung pays for, training scores decide."""
_ADVANCE = 0.12
"""The share of a run that validations may owe, as the leader's long stints will repay it."""
_SWEEP_RUNGS = 3
"""Nobody climbs beyond so many rungs until other shapes have had the leader's rate."""
_SLICE = 16
"""Those on trial change places after so many rounds, so that none falls far behind a stream."""


@dataclass
class Progress:
    """Where a contest stands."""

    rounds: int = 0
    goals: dict[str, float] = field(default_factory=dict)
    """Those on trial, and the work that each is to reach."""
    open_rounds: int = 0
    """What is left of a turn in which the scheduler chooses."""
    duel: list[str] = field(default_factory=list)
    """The parent and its heir."""
    duels: int = 0
    setting: str = ""
    """What the heir has moved. The settings take turns."""
    shifts: dict[str, float] = field(default_factory=dict)
    """Which way each is moved next: down at first, as rates tend to fall, and back after a loss."""
    rest: int = 0
    """How many of the leader's turns pass before its next duel."""
    trials_lead: float = 0.0
    """How much more than their share the newcomers have had."""
    debt: float = 0.0
    """The rounds that must yet be trained to pay for validations."""
    usual_seconds: float = 0.0
    shares: dict[int, float] = field(default_factory=dict)
    """Of the validation set, by rung."""
    validated: bool = False


class Contest:
    """Each turn ends with judging those who trained in it, and with choosing the next."""

    def __init__(self, breeder: Breeder, size: int) -> None:
        self.breeder, self.size = breeder, size
        self.living: dict[str, Candidate] = {}
        self.ladder, self.now = Ladder(), Progress()
        self.referee: Referee | None = None

    def after_round(self, host: Host, trained: Sequence[str]) -> None:
        now = self.now
        now.rounds, now.debt, now.open_rounds = now.rounds + 1, now.debt - 1, now.open_rounds - 1
        for name in trained:
            if candidate := self.living.get(name):
                candidate.updates += 1
                candidate.work += self._charge(host, name)
        changed = self.bury(host)
        if not self.ladder.unit and not self._settle_unit(host):
            return
        for name, goal in list(now.goals.items()):
            if self.living[name].work >= goal:
                del now.goals[name]
                changed = True
        if len(now.goals) > host.budget and now.rounds % _SLICE == 0:
            first = next(iter(now.goals))
            now.goals[first] = now.goals.pop(first)
            changed = True
        if self.living and not now.goals and now.open_rounds <= 0:
            self._judge_turn(host)
            self._next_turn(host)
            changed = True
        if changed:
            host.favour(list(now.goals)[: host.budget], self._contenders(host))

    def bury(self, host: Host) -> bool:
        """Let go of those that failed or were removed, and replace the last. True if any was."""
        failures = host.failures()
        gone = [name for name in self.living if name in failures or name not in host]
        for name in gone:
            del self.living[name]
            self.now.goals.pop(name, None)
            if name in failures:
                self.breeder.fail(name, failures[name])
        while gone and not self.living and not self.breeder.has_given_up:
            self.admit(host, self.breeder.draw(opening=True))
        for name in gone:
            if name in host and self.living:
                host.remove(name)
        return bool(gone)

    def admit(
        self, host: Host, made: Birth | None, leader: Candidate | None = None
    ) -> Candidate | None:
        if made is None:
            return None
        candidate, expert = made
        if leader is not None and len(self.living) >= self.size:
            self._make_room(host, leader)
        try:
            host.add(candidate.name, expert, leader.name if leader and candidate.work else None)
        except ValueError as error:
            self.breeder.fail(candidate.name, error)
            return None
        self.living[candidate.name] = candidate
        return candidate

    def leader(self, host: Host) -> Candidate:
        if self.now.validated:
            return min(self.living.values(), key=lambda c: (c.best, -c.rungs, c.rung_loss))
        return next(self.living[row.name] for row in host.leaderboard() if row.name in self.living)

    def judge(self, host: Host, candidate: Candidate, share: float) -> None:
        """By this share of the validation set, or at 0 by what the scheduler has seen."""
        name = candidate.name
        if share and self.referee is not None:
            self.now.debt += self._price(share) / RULES.thrift
            candidate.loss = self.referee.judge(name, share)
        else:
            candidate.loss = next(row.ucb for row in host.leaderboard() if row.name == name)
        if math.isnan(candidate.loss):
            candidate.loss = math.inf
        if share == 1:
            candidate.own_best = min(candidate.own_best, candidate.loss)
            candidate.best = min(candidate.best, candidate.loss)
            if candidate.loss + self.ladder.clear_gain(candidate.loss) < candidate.mark:
                candidate.mark, candidate.mark_at = candidate.loss, candidate.work
        candidate.judged_at = candidate.work
        value = candidate.own_best if candidate.own_best < math.inf else candidate.loss
        self.breeder.trials.note(name, "updates", candidate.updates)
        self.breeder.trials.report(name, candidate.updates, candidate.loss, value)

    def _settle_unit(self, host: Host) -> bool:
        """The length of a first trial depends on what an update costs, so a few are made first."""
        first = max(self.living.values(), key=lambda c: c.updates, default=None)
        if first is None or first.updates < RULES.least_updates:
            host.favour([first.name] if first else [], [])
            return False
        self.ladder.unit, self.now.usual_seconds = _ENDLESS_UNIT, host.seconds(first.name) or 0.0
        if length := self._length(host):
            # A trial should tell something, and pay for its validation, if time allows.
            price = self._price(1e-9) * host.budget / RULES.thrift
            wanted = max(RULES.telling_updates, price if price < math.inf else 0)
            unit = max(RULES.first_trial * length, min(wanted, RULES.longest_first_trial * length))
            self.ladder.unit = min(max(unit, RULES.least_updates), RULES.most_updates)
        return True

    def _length(self, host: Host) -> float:
        """Of the run, in a middling candidate's updates. 0 if it is not known."""
        lengths = []
        if self.referee and (rounds := self.referee.rounds()):
            lengths.append(rounds * host.budget)
        if self.referee and (seconds := self.referee.seconds()) and self.now.usual_seconds:
            lengths.append(seconds / self.now.usual_seconds)
        return min(lengths, default=0)

    def _charge(self, host: Host, name: str) -> float:
        """What one of its updates counts as. The first candidate, a middling one, sets the 1."""
        if not self.ladder.unit or not (seconds := host.seconds(name)):
            return 1.0
        if name in self.now.duel[1:] and (parent := self.now.duel[0]) in self.living:
            # An heir pays in full, unless the difference is within the noise of a timing.
            ratio = seconds / (host.seconds(parent) or seconds)
            return self._charge(host, parent) * (1 if 2 / 3 < ratio < 3 / 2 else ratio)
        self.now.usual_seconds = self.now.usual_seconds or seconds
        ratio = seconds / self.now.usual_seconds
        power = min(RULES.charge + RULES.charge_per_rung * self.living[name].rungs, 1)
        return float(max(ratio**power, ratio / _MOST_TIME))

    def _price(self, share: float) -> float:
        price = None if self.referee is None else self.referee.price(share)
        return math.inf if price is None else RULES.thrift * price

    def _stint(self, host: Host, candidate: Candidate) -> float:
        """The work from one look at a candidate to the next: an even part of its way to a rung."""
        ladder, rung = self.ladder, candidate.rungs
        way = ladder.height(rung) - ladder.height(rung - 1)
        if not self.now.validated:
            return ladder.unit
        price = self._price(1) * host.budget * max(self._charge(host, candidate.name), 1)
        affordable = way // max(price, ladder.unit)
        stint = way / min(max(affordable, 1), RULES.looks)
        left = ladder.height(rung) - candidate.work
        return left if left < 1.5 * stint else stint

    def _share(self, host: Host, rung: int) -> float:
        """As much of the validation set as the way to a rung pays for. It is the same for all."""
        if rung not in self.now.shares:
            rounds = (self.ladder.height(rung) - self.ladder.height(rung - 1)) / host.budget
            share = min(rounds / self._price(1), 1.0)
            if self._price(share) > _MOST_OVERSPEND * rounds:
                share = 0.0
            elif self._price(share) > 0.7 * self._price(1):
                share = 1.0
            self.now.shares[rung] = share
        return self.now.shares[rung]

    def _judge_turn(self, host: Host) -> None:
        now = self.now
        if now.validated != (self._price(1) < math.inf):  # Earlier losses are of another kind.
            now.validated, now.shares, self.ladder.losses = not now.validated, {}, []
            for candidate in self.living.values():
                candidate.best = candidate.own_best = candidate.mark = math.inf
        pair = [self.living[name] for name in now.duel if name in self.living]
        for candidate in self.living.values():
            since = candidate.work - candidate.judged_at
            at_rung = self.ladder.has_arrived(candidate)
            if at_rung or candidate in pair or since >= 0.6 * self._stint(host, candidate):
                if not candidate.rungs or candidate in pair:
                    self.breeder.tally.failures_in_a_row = 0
                self.judge(host, candidate, self._share(host, candidate.rungs))
        if now.duel:
            self._end_duel(host, pair)
        for candidate in self.living.values():
            if candidate.judged_at == candidate.work:
                self.ladder.record(candidate)

    def _end_duel(self, host: Host, pair: list[Candidate]) -> None:
        now, heir = self.now, self.now.duel[1]
        if now.validated:
            pair.sort(key=lambda candidate: candidate.loss)
        else:
            order = [row.name for row in host.leaderboard()]
            pair.sort(key=lambda candidate: order.index(candidate.name))
        if not pair or pair[0].name != heir:
            now.shifts[now.setting] *= -1
        now.duel, now.rest = [], 0 if now.validated else _LONGEST_DUEL
        for loser in pair[1:]:
            del self.living[loser.name]
            host.remove(loser.name)

    def _next_turn(self, host: Host) -> None:
        now, leader = self.now, self.leader(host)
        really_spent = self.referee.spent() if self.referee else 0.0
        units = self._length(host) / self.ladder.unit or math.inf
        spent = really_spent * math.sqrt(max(RULES.ample_run / units, 1))
        opening = self._is_opening(spent)
        share = self._share_of_trials(leader, spent, opening)
        in_debt = now.debt > _ADVANCE * now.rounds / (really_spent or 1)
        if not in_debt and (share == 1 or (share and now.trials_lead <= 0)):
            # If no draw comes of it, the scheduler has one round before the next attempt.
            now.trials_lead += (1 - share) * self._start_trials(host, leader, opening, not spent)
            return
        work, now.rest = self._stint(host, leader), now.rest - 1
        has_spare_slot = now.validated and host.budget > 1
        if not in_debt and (has_spare_slot or (now.rest < 0 and spent < RULES.duels_until)):
            work = self._start_duel(host, leader) or work
        if not now.goals:
            now.open_rounds = math.ceil(work / self._charge(host, leader.name))
            left = self._length(host) * (1 - really_spent) / self._charge(host, leader.name)
            if now.validated and 0 < left < now.open_rounds + self._price(1) / 2:
                now.open_rounds += math.ceil(left)  # The last validation comes soon enough.
        now.trials_lead -= share * work if share < 1 else 0.0

    def _is_opening(self, spent: float) -> bool:
        """Whether draws still come before any promotion. `spent` is 0 if the end is not known."""
        wanted = self.ladder.entrants < (RULES.opening_draws if spent else _ENDLESS_DRAWS)
        return wanted and spent < RULES.opening_ends and not self.breeder.is_exhausted

    def _share_of_trials(self, leader: Candidate, spent: float, opening: bool) -> float:
        """Explore early and commit late, unless the leader has nothing more to gain."""
        if self._has_stalled(leader) or (spent and opening):
            return 1.0
        if not spent:  # Half of a stream's first thousand rounds, and then ever less.
            return min(max(16 / math.sqrt(self.now.rounds), 0.15), 0.5)
        is_open = self.ladder.is_flat(leader) or self.breeder.unswept(leader.name)
        until = RULES.open_trials_until if is_open or self._ahead(leader) else RULES.trials_until
        return float(spent < until)

    def _start_trials(self, host: Host, leader: Candidate, opening: bool, endless: bool) -> float:
        """Each slot goes to one that has earned its next rung, or to a draw. Returns their work."""
        breeder, stints = self.breeder, [0.0]
        able = [c for c in self.living.values() if not self._has_stalled(c)]
        able = [c for c in able if not (c.rungs and (opening or (endless and c is leader)))]
        due = [c for c in able if self._may_climb(c, leader)]
        if sweeping := not opening and bool(breeder.unswept(leader.name)):
            due = [c for c in due if c.rungs < _SWEEP_RUNGS]
        due.sort(key=lambda c: (-c.rungs, c.rung_loss))
        youngest_first = sorted(able, key=lambda c: (c.rungs, c.rung_loss))
        if not endless and self.ladder.is_flat(leader):
            due = youngest_first
        elif not endless and (breeder.is_exhausted or breeder.has_given_up):
            due += youngest_first
        for _ in range(max(host.budget - endless, 1)):  # A stream's leader keeps a slot.
            is_near = sweeping or (not opening and breeder.random().random() < RULES.neighbours)
            near = leader.name if is_near else None
            chosen = due.pop(0) if due else self.admit(host, breeder.draw(opening, near), leader)
            if chosen is not None:
                stints.append(self._stint(host, chosen))
                chosen.climbing, self.now.goals[chosen.name] = True, chosen.work + stints[-1]
        return max(stints)

    def _start_duel(self, host: Host, leader: Candidate) -> float:
        """The leader and an heir train alike. Returns their work, or 0 if there is no heir."""
        now = self.now
        if not (keys := self.breeder.heritable(leader.name)):
            return 0.0
        now.setting, now.duels = keys[now.duels % len(keys)], now.duels + 1
        shift = now.shifts.setdefault(now.setting, -1.0)
        heir = self.admit(host, self.breeder.heir(host, leader, now.setting, shift), leader)
        if heir is None:
            return 0.0
        work = self._stint(host, leader)
        if not now.validated:
            work = min(max(leader.work / 3, work), _LONGEST_DUEL * work)
        now.duel = [leader.name, heir.name]
        now.goals = dict.fromkeys(now.duel, leader.work + work)
        return 2 * work

    def _has_stalled(self, candidate: Candidate) -> bool:
        least = max(RULES.patience * candidate.mark_at, 4 * self.ladder.unit)
        return max(candidate.best, candidate.loss) < math.inf and candidate.judged_at >= least

    def _may_climb(self, candidate: Candidate, leader: Candidate) -> bool:
        better, rivals = self.ladder.standing(candidate)
        places = rivals * (RULES.promoted if candidate.rungs > 1 else RULES.first_promoted)
        if self._has_stalled(leader):
            # What learns fastest also overfits soonest, so others get as long as the leader took.
            is_young = candidate.rungs > 1 and candidate.work < RULES.patience * leader.mark_at
            places = math.inf if is_young else max(rivals * RULES.promoted, 1)
        return candidate.climbing or better + 1 <= places

    def _contenders(self, host: Host) -> list[str]:
        """Whom the scheduler chooses among. Only validation can tell that one overfits."""
        if not self.living or not (self.now.validated or self.now.goals):
            return []
        leader = self.leader(host)
        if not self.now.validated:
            return [leader.name]
        added = [row.name for row in host.leaderboard() if row.name not in self.living]
        return [leader.name, *self._ahead(leader), *added]

    def _ahead(self, leader: Candidate) -> list[str]:
        """The others that are the best so far for their age."""
        able = [c for c in self.living.values() if c is not leader and not self._has_stalled(c)]
        return [c.name for c in able if not self.ladder.standing(c)[0]]

    def _make_room(self, host: Host, leader: Candidate) -> None:
        order = [row.name for row in host.leaderboard()]

        def hopelessness(candidate: Candidate) -> tuple[bool, float]:
            if not self.now.validated:
                return not self._may_climb(candidate, leader), order.index(candidate.name)
            better, rivals = self.ladder.standing(candidate)
            return self._has_stalled(candidate), (better + 0.5) / (rivals + 1)

        idle = [c for c in self.living.values() if c is not leader and c.name not in self.now.goals]
        worst = max(idle, key=hopelessness)
        if worst.rungs <= 1:
            self.breeder.trials.close(worst.name, "PRUNED")
        del self.living[worst.name]
        host.remove(worst.name)
