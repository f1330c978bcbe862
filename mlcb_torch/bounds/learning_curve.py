"""The name of the default bound in version 0.1."""

import math
from typing import Self

from mlcb_torch.bounds._curve import Curve
from mlcb_torch.bounds._race import outlook
from mlcb_torch.bounds.forecast import CurveForecast


class LearningCurve(CurveForecast):
    """`CurveForecast`, for the programs and configs that know it by this name and its members."""

    edition = 2
    use_sizes = True

    def in_edition(self, edition: int) -> Self:
        """There is one rule, and the states of all editions go on under it."""
        return self

    def note_size(self, record: Curve, size: int, advisors_size: int, largest: float) -> None:
        record["size"] = math.tanh(math.log(size / advisors_size)) if size and advisors_size else 0

    def spare_slots(self, advisor: Curve, slots: int) -> float:
        return outlook(advisor, self.prior, slots)[1]
