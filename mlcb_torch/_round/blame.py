"""When an expert cannot handle a batch: is it the expert, or the batch?"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from mlcb_torch._common.tensors import leaves, map_leaves
from mlcb_torch._round.batch import RoundData
from mlcb_torch._round.faults import Fault
from mlcb_torch._round.standings import History

Trial = Callable[[str, RoundData], bool]
"""Whether an expert copes with a batch. It leaves the expert as it was."""

# How many failures, with no good update between them, retire an expert.
AT_ONCE, IF_BROKEN, IF_SOUND = 1, 3, 10


class Blame:
    """Keeps the shortest good batch, to try an expert on, and knows whether lengths vary."""

    def __init__(self) -> None:
        self._known_good: RoundData | None = None
        self._shapes: list[Any] = []
        self._lengths_vary = False

    def note_good(self, data: RoundData) -> None:
        shapes = [leaf.shape[1:] for leaf in leaves(data.x)]
        if self._known_good is None:
            self._known_good, self._shapes = data.copy(), shapes
            # The first batches of tokens may happen to be equally long.
            self._lengths_vary = _holds_tokens(data.x)
        elif shapes != self._shapes:
            self._lengths_vary = True
            # An expert that has yet to train may have a limit that the first batch was beyond.
            if _size(shapes) < _size(self._shapes):
                self._known_good, self._shapes = data.copy(), shapes

    def failures_allowed(
        self,
        name: str,
        fault: Fault,
        data: RoundData,
        history: History,
        copes: Trial,
        can_advise: Trial,
    ) -> int:
        """How many such failures retire the expert. Raises ValueError if the batch is at fault."""
        data.confirm()
        good = self._known_good
        if fault.kind == "passing":
            # A batch that is too large for all must not retire them one by one.
            if history.mishaps + 1 < IF_SOUND:
                return IF_SOUND
        elif copes(name, data):
            return IF_SOUND
        elif good is not None and not copes(name, good):
            return IF_BROKEN if history.has_trained and fault.kind == "error" else AT_ONCE
        elif good is not None and fault.kind == "error" and not can_advise(name, data):
            self._refuse_new_layout(name, fault, data, good, can_advise)
        untried = good is None and fault.kind != "passing"
        if untried and fault.kind == "diverged":
            return AT_ONCE
        if any(copes(witness, data) for witness in history.others):
            is_built_wrong = untried and not history.has_trained
            return (
                AT_ONCE if is_built_wrong and not _needs_less(name, data, can_advise) else IF_SOUND
            )
        remedy = "Check that its shapes, dtypes and labels suit the models."
        if good is not None and (now := _layout(data.x)) != (before := _layout(good.x)):
            remedy = f"An example of it is {now}, where one that worked was {before}."
        raise ValueError(
            "All experts failed on this batch, so it is taken to be at fault and nothing was "
            f"changed. {'Try a smaller one.' if fault.kind == 'passing' else remedy} "
            f"({name!r}: {fault.reason})"
        )

    def _refuse_new_layout(
        self, name: str, fault: Fault, data: RoundData, good: RoundData, can_advise: Trial
    ) -> None:
        """Some models take any shape, so one that copes is no proof that the shape is right."""
        lengths_vary = self._lengths_vary or _takes_other_lengths(name, data, good, can_advise)
        layout, usual = (_layout(each.x, lengths_vary) for each in (data, good))
        if layout != usual:
            raise ValueError(
                f"This batch has the wrong shape or dtype: an example is {layout}, where earlier "
                f"ones were {usual}. Nothing was changed. ({name!r}: {fault.reason})"
            )


def _takes_other_lengths(name: str, data: RoundData, good: RoundData, can_advise: Trial) -> bool:
    """Whether the expert is free in the dimensions in which these two batches differ."""
    new, old = leaves(data.x), leaves(good.x)
    if [leaf.ndim for leaf in new] != [leaf.ndim for leaf in old]:
        return False
    shapes = iter(leaf.shape for leaf in new)

    def shortened(leaf: Tensor) -> Tensor:
        for dim, size in enumerate(next(shapes)):
            if dim and size != leaf.shape[dim]:
                leaf = leaf.narrow(dim, 0, max(leaf.shape[dim] - 1, 0))
        return leaf.contiguous()

    return can_advise(name, RoundData(map_leaves(shortened, good.x)))


def _needs_less(name: str, data: RoundData, can_advise: Trial) -> bool:
    """Whether these are sequences, and only their length is beyond the expert."""
    if not (_holds_tokens(data.x) or any(leaf.ndim == 3 for leaf in leaves(data.x))):
        return False
    first = map_leaves(lambda leaf: leaf[:, :2].contiguous() if leaf.ndim > 1 else leaf, data.x)
    return not can_advise(name, data) and can_advise(name, RoundData(first))


def _size(shapes: list[Any]) -> int:
    return sum(shape.numel() for shape in shapes)


def _holds_tokens(x: Any) -> bool:
    return any(leaf.ndim > 1 and not leaf.is_floating_point() for leaf in leaves(x))


def _layout(x: Any, lengths_vary: bool = False) -> str:
    """What one example looks like: the structure, dtypes and shapes, whatever the batch size."""

    def describe(leaf: Tensor) -> str:
        sizes = ("any" if lengths_vary else str(size) for size in leaf.shape[1:])
        return f"{str(leaf.dtype).removeprefix('torch.')}[{', '.join(sizes)}]"

    return str(map_leaves(describe, x)) if leaves(x) else "text"
