"""What went wrong in an expert, as a value that can travel between ranks."""

import re
from typing import Any, Literal, NamedTuple

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.refusal import Refusal

# The CPU's allocator and some GPU libraries raise a plain RuntimeError.
_SHORTAGE = re.compile(r"out of memory|allocate memory|ALLOC_FAILED|bad_alloc", re.IGNORECASE)


class Fault(NamedTuple):
    reason: str
    kind: Literal["error", "diverged", "passing"]
    """It raised; it gave numbers that are not finite; or the machine was short of something."""

    @classmethod
    def of(cls, error: Exception) -> "Fault":
        """Raises the error again if it cannot be an expert's."""
        reraise_interrupt(error)
        if isinstance(error, Refusal):
            raise error
        if isinstance(error, FloatingPointError):
            return cls(str(error), "diverged")
        name = type(error).__name__
        passing = isinstance(error, MemoryError | OSError) or name == "OutOfMemoryError"
        kind: Any = "passing" if passing or _SHORTAGE.search(str(error)) else "error"
        return cls(f"{name}: {error}", kind)
