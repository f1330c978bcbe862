"""What is going wrong in a service, said without filling the log."""

import logging
import math
import time

from mlcb_torch._common.text import printable

log = logging.getLogger("mlcb_torch")

_SECONDS_BETWEEN_LINES = 60


class Troubles:
    """Each kind is named by what it costs, as in "Requests are not kept"."""

    def __init__(self) -> None:
        self._present: dict[str, str] = {}
        self._logged_at: dict[str, float] = {}
        self._awaits_all_clear: set[str] = set()

    def present(self) -> list[str]:
        return list(self._present.copy().values())

    def report(self, kind: str, cause: BaseException) -> None:
        self._present[kind] = text = f"{kind}. {printable(str(cause))[:500]}"
        if time.monotonic() > self._logged_at.get(kind, -math.inf) + _SECONDS_BETWEEN_LINES:
            self._logged_at[kind] = time.monotonic()
            self._awaits_all_clear.add(kind)
            log.warning("%s", text)

    def clear(self, kind: str) -> None:
        if self._present.pop(kind, None) and kind in self._awaits_all_clear:
            self._awaits_all_clear.discard(kind)
            log.warning(f'"{kind}" is over.')
