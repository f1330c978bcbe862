"""When an expert cannot handle a batch: is it the expert, the batch or the score?"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from mlcb_torch._common.refusal import Refusal
from mlcb_torch._common.tensors import leaves, map_leaves
from mlcb_torch._diagnostics.faults import Fault

# How many failures, with no good update between them, retire an expert.
AT_ONCE, IF_BROKEN, IF_SOUND = 1, 3, 10
STRIKES_IN_LEARNING = {
    "diverged": AT_ONCE,
    "refusal": AT_ONCE,
    "error": IF_BROKEN,
    "shortage": IF_SOUND,
}


class Suspect(NamedTuple):
    """An expert that has just failed, and the trials that tell why. They change nothing."""

    name: str
    fault: Fault
    has_trained: bool
    strikes: int
    """Its failures since its last good update."""
    is_drawn: bool
    """Whether it is a search's. One that has yet to train is then easy to replace."""
    witnesses: Sequence[str]
    """The active experts that have not failed on this batch."""
    copes: Callable[[str, Any], bool]
    """Whether an expert can do, on a batch, what the suspect failed at."""
    can_advise: Callable[[Any], bool]
    """Whether the suspect can answer an x."""


class Blame:
    """Keeps the shortest good batch, to try an expert on, and knows whether lengths vary."""

    def __init__(self) -> None:
        self._good: Any = None
        self._shapes: list[Any] = []
        self._lengths_vary = False

    def note_good(self, batch: Any) -> None:
        x = batch.x
        shapes = [x.shape[1:]] if type(x) is Tensor else [leaf.shape[1:] for leaf in leaves(x)]
        if self._good is None:
            self._good, self._shapes = batch.copy(), shapes
            # The first batches of tokens may happen to be equally long.
            self._lengths_vary = _holds_tokens(x)
        elif shapes != self._shapes:
            self._lengths_vary = True
            # An expert that has yet to train may have a limit that the first batch was beyond.
            if _size(shapes) < _size(self._shapes):
                self._good, self._shapes = batch.copy(), shapes

    def strikes_allowed(self, suspect: Suspect, batch: Any) -> int:
        """How many such failures retire the expert. Raises ValueError if it is not at fault."""
        batch.confirm()
        name, fault, good = suspect.name, suspect.fault, self._good
        is_new_draw = suspect.is_drawn and not suspect.has_trained
        if fault.kind == "refusal":
            if is_new_draw and good is not None:
                return AT_ONCE
            named = f"The expert {name!r} cannot be used. " * (fault.source in ("expert", "step"))
            raise Refusal(named + fault.reason) from fault.error
        if fault.source == "step":
            return self._for_a_step(suspect, batch)
        if fault.kind == "shortage":
            if is_new_draw:
                return AT_ONCE
            if suspect.strikes + 1 < IF_SOUND:  # A batch too large for all must retire nobody.
                return IF_SOUND
        elif suspect.copes(name, batch):
            return IF_SOUND
        elif good is not None and not suspect.copes(name, good):
            return IF_BROKEN if suspect.has_trained and fault.kind == "error" else AT_ONCE
        elif good is not None and fault.kind == "error":
            self._refuse_new_layout(suspect, batch.x)
        is_first = good is None and fault.kind != "shortage"
        is_bad_draw = is_new_draw and fault.source == "expert"
        if is_first and (fault.kind == "diverged" or is_bad_draw):
            return AT_ONCE
        if not any(suspect.copes(witness, batch) for witness in suspect.witnesses):
            raise self._nobody_copes(suspect, batch.x) from fault.error
        is_built_wrong = is_first and not suspect.has_trained and not _needs_less(suspect, batch.x)
        return AT_ONCE if is_built_wrong else IF_SOUND

    def _for_a_step(self, suspect: Suspect, batch: Any) -> int:
        """A step may act on the world, so it is never run for a trial."""
        fault, good = suspect.fault, self._good
        has_inputs = good is not None and good.x is not None and batch.x is not None
        if has_inputs and fault.kind == "error" and suspect.can_advise(good.x):
            self._refuse_new_layout(suspect, batch.x)
        if suspect.is_drawn and not suspect.has_trained:
            return AT_ONCE
        if good is None and not (suspect.has_trained or suspect.witnesses):
            raise ValueError(
                f"The step of {suspect.name!r} failed, and no expert has trained yet. Nothing was "
                f"changed. ({fault.reason})"
            ) from fault.error
        return IF_SOUND if suspect.has_trained and fault.kind != "diverged" else IF_BROKEN

    def _refuse_new_layout(self, suspect: Suspect, x: Any) -> None:
        """Some models take any shape, so one that copes is no proof that the shape is right."""
        if suspect.can_advise(x):
            return
        lengths_vary = self._lengths_vary or _takes_other_lengths(suspect, x, self._good.x)
        layout, usual = _layout(x, lengths_vary), _layout(self._good.x, lengths_vary)
        if layout != usual:
            raise ValueError(
                f"This batch has the wrong shape or dtype: an example is {layout}, where earlier "
                f"ones were {usual}. Nothing was changed. ({suspect.name!r}: "
                f"{suspect.fault.reason})"
            ) from suspect.fault.error

    def _nobody_copes(self, suspect: Suspect, x: Any) -> ValueError:
        fault, good = suspect.fault, self._good
        if fault.source == "score" and fault.kind == "error":
            return ValueError(
                "The score failed on the outputs of every expert, and nothing was changed. Check "
                f"the score, and that these targets suit it. ({suspect.name!r}: {fault.reason})"
            )
        remedy = "Check that its shapes, dtypes and labels suit the models."
        if fault.kind == "shortage":
            remedy = "Try a smaller one."
        elif good is not None and (now := _layout(x)) != (before := _layout(good.x)):
            remedy = f"An example of it is {now}, where one that worked was {before}."
        return ValueError(
            "All experts failed on this batch, so it is taken to be at fault and nothing was "
            f"changed. {remedy} ({suspect.name!r}: {fault.reason})"
        )


def _takes_other_lengths(suspect: Suspect, x: Any, good: Any) -> bool:
    """Whether the expert is free in the dimensions in which these two batches differ."""
    new = leaves(x)
    if [leaf.ndim for leaf in new] != [leaf.ndim for leaf in leaves(good)]:
        return False
    shapes = iter(leaf.shape for leaf in new)

    def shortened(leaf: Tensor) -> Tensor:
        for dim, size in enumerate(next(shapes)):
            if dim and size != leaf.shape[dim]:
                leaf = leaf.narrow(dim, 0, max(leaf.shape[dim] - 1, 0))
        return leaf.contiguous()

    return suspect.can_advise(map_leaves(shortened, good))


def _needs_less(suspect: Suspect, x: Any) -> bool:
    """Whether these are sequences, and only their length is beyond the expert."""
    if not (_holds_tokens(x) or any(leaf.ndim == 3 for leaf in leaves(x))):
        return False
    first = map_leaves(lambda leaf: leaf[:, :2].contiguous() if leaf.ndim > 1 else leaf, x)
    return not suspect.can_advise(x) and suspect.can_advise(first)


def _size(shapes: list[Any]) -> int:
    return sum(shape.numel() for shape in shapes)


def _holds_tokens(x: Any) -> bool:
    return any(leaf.ndim > 1 and not leaf.is_floating_point() for leaf in leaves(x))


def _layout(x: Any, lengths_vary: bool = False) -> str:
    """What one example looks like: the structure, dtypes and shapes, whatever the batch size."""

    def describe(leaf: Tensor) -> str:
        sizes = ("any" if lengths_vary else str(size) for size in leaf.shape[1:])
        return f"{str(leaf.dtype).removeprefix('torch.')}[{', '.join(sizes)}]"

    return str(map_leaves(describe, x)) if leaves(x) else "None" if x is None else "text"
