"""When an expert cannot handle a batch: is it the expert, or the batch?"""

from collections.abc import Callable, Sequence

from mlcb_torch._round.batch import RoundData, row_layout
from mlcb_torch._round.pool import Fault

Trial = Callable[[str, RoundData], bool]
"""Whether an expert copes with a batch. It leaves the expert as it was."""


def clear_batch_or_raise(
    name: str,
    fault: Fault,
    data: RoundData,
    known_good: RoundData | None,
    witnesses: Sequence[str],
    copes: Trial,
) -> None:
    """Return if the expert is to blame; raise ValueError if the batch is."""
    if known_good is not None:
        if not copes(name, known_good):
            return
        # Some models take any shape, so one that copes is no proof that the shape is right.
        layout, usual = row_layout(data.x), row_layout(known_good.x)
        if layout != usual and not fault.diverged:
            raise ValueError(
                f"This batch has the wrong shape or dtype: an example is {layout}, where earlier "
                f"ones were {usual}. Nothing was changed. ({name!r}: {fault.reason})"
            )
    if any(copes(witness, data) for witness in witnesses if witness != name):
        return
    if known_good is None and fault.diverged:
        return
    raise ValueError(
        "All experts failed on this batch, so it is taken to be at fault and nothing was changed. "
        f"Check that its shapes, dtypes and labels suit the models. ({name!r}: {fault.reason})"
    )
