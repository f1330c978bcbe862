"""A stored run goes on under the rule that it began with, so that it resumes exactly."""

from collections.abc import Mapping
from typing import Any

from mlcb_torch.bounds import Bound, CurveForecast, LearningCurve


def edition_of(bound: Bound) -> int | None:
    return bound.edition if isinstance(bound, LearningCurve) else None


def bound_to_resume(bound: Bound, state: Mapping[str, Any]) -> Bound:
    """The bound under which `state` goes on, in a scheduler that was built with `bound`."""
    if isinstance(bound, CurveForecast) and state["ledger"]["bound"] == LearningCurve.__name__:
        bound = LearningCurve(bound.patience, use_sizes=bound.use_sizes)  # The default until then.
    edition = state.get("edition", 1)  # Format 1 has no such key.
    if isinstance(bound, LearningCurve) and edition not in (None, bound.edition):
        return bound.in_edition(edition)
    return bound
