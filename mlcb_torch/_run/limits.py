"""When a run ends."""

from dataclasses import dataclass
from typing import Literal, Self

from mlcb_torch.streams.protocol import StreamInfo

_ENDLESS_ROUNDS = 2000


@dataclass(frozen=True)
class Limits:
    """The most rounds and the most passes. The run ends at whichever comes first."""

    rounds: int | None
    passes: int | None
    length: int | None
    """How many rounds that makes, if it is known."""
    while_gaining: bool = False
    """There is neither limit, and `MorePasses` ends the run."""

    @classmethod
    def of(cls, rounds: int | Literal["auto"] | None, passes: int | None, info: StreamInfo) -> Self:
        if not isinstance(rounds, int):
            rounds = _ENDLESS_ROUNDS if rounds == "auto" and info.endless else None
            passes = passes or 1
        batches = passes * info.batches_per_pass if passes and info.batches_per_pass else None
        return cls(rounds, passes, min(filter(None, (rounds, batches)), default=None))
