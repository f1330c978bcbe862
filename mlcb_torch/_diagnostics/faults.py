"""What went wrong in an expert, as a value that can travel between ranks."""

import re
from typing import Any, Literal, NamedTuple

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.refusal import Refusal

# The CPU's allocator and some GPU libraries raise a plain RuntimeError.
_SHORTAGE = re.compile(r"out of memory|allocate memory|ALLOC_FAILED|bad_alloc", re.IGNORECASE)

Source = Literal["expert", "step", "labels", "score"]
"""The expert; a training step of the user's; a built-in score; or a score of the user's."""


class Fault(NamedTuple):
    reason: str
    kind: Literal["error", "diverged", "shortage", "refusal"]
    """It raised; its numbers are not finite; the machine ran short; or the set-up cannot work."""
    source: Source = "expert"
    error: Exception | None = None

    @classmethod
    def of(cls, error: Exception, source: Source = "expert") -> "Fault":
        """Raises the error again if a signal caused it."""
        reraise_interrupt(error)
        if isinstance(error, Refusal):
            return cls(str(error), "refusal", source, error)
        if isinstance(error, FloatingPointError):
            return cls(str(error), "diverged", source, error)
        name = type(error).__name__
        reason = f"{'the score raised ' if source == 'score' else ''}{name}: {error}"
        is_short = isinstance(error, MemoryError | OSError) or name == "OutOfMemoryError"
        if is_short or _SHORTAGE.search(str(error)):
            return cls(reason, "shortage", source)  # Its traceback would hold on to the memory.
        return cls(reason, "error", source, error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fault, self[:3]
