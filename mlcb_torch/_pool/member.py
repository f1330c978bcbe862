"""An expert as a pool holds it."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from mlcb_torch.experts import Expert
from mlcb_torch.experts.protocol import Joinable, JointSteps, Played, Repairable, Weighted

Builder = Callable[[], Expert]


class Member:
    """An expert with the optional protocols that it follows, which are slow to test for."""

    def __init__(self, expert: Expert, fast: bool) -> None:
        self.expert, self._fast = expert, fast
        self.weighted = expert if isinstance(expert, Weighted) else None
        self.has_step = self.weighted is not None and self.weighted.loss is None
        """Whether it trains by a function of the user's, which may act on the world."""
        self.is_fixed = bool(getattr(expert, "is_fixed", False))
        is_repairable = isinstance(expert, Repairable) and not expert.is_guaranteed
        self.repairable: Repairable | None = expert if is_repairable else None  # type: ignore[assignment]
        joint = expert.joint_steps() if fast and isinstance(expert, Joinable) else None
        self.steps: JointSteps = _Alone(self) if joint is None else joint
        self.is_playing = False
        """Whether it awaits `learn` or `rewind`."""
        self.scores = np.zeros(0)
        """Of the batch that it is playing."""
        self.seconds = 0.0
        """What this update has taken so far, if it is timed."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Joint steps are known by their identity, so a copy asks for them again."""
        return Member, (self.expert, self._fast)

    def rewind(self) -> None:
        if self.is_playing:
            self.is_playing = False
            self.expert.rewind()


class _Alone:
    """`JointSteps` for one expert that joins nobody. Its errors are raised."""

    def __init__(self, member: Member) -> None:
        self._member = weakref.proxy(member)  # A cycle would keep a dropped expert in memory.

    def advise(self, experts: Sequence[Expert], x: Any) -> list[Any]:
        return [experts[0].advise(x)]

    def play(self, experts: Sequence[Expert], x: Any, y: Any) -> list[Played | Exception]:
        return [Played(experts[0].play(x, y))]

    def learn(self, experts: Sequence[Expert]) -> list[Exception | None]:
        experts[0].learn(torch.from_numpy(self._member.scores).double())
        return [None]
