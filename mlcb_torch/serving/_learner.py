"""From acknowledged labels to rounds of the selector."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from mlcb_torch._storage.journal import Example, Journal, Outcome, ServiceState
from mlcb_torch.results import RoundResult
from mlcb_torch.selector import Selector
from mlcb_torch.serving._codec import Codec
from mlcb_torch.serving._troubles import Troubles, log

_SKIPPED = "A label is skipped, as no model can take its request"
_RECENT_LABELS = 1000


class _Queued(NamedTuple):
    number: int
    time: float


class Learner:
    """Labels queue by the expert that answered, so that each round's loss has one author.

    Any thread may call `add` and `counts`. Calls of `step` and `update_state` must take turns.
    """

    def __init__(
        self,
        selector: Selector,
        codec: Codec,
        journal: Journal,
        troubles: Troubles,
        state: ServiceState,
        batch_size: int,
    ) -> None:
        self._selector, self._codec, self._journal = selector, codec, journal
        self._troubles, self._batch_size = troubles, batch_size
        self.credit, self._skipped = dict(state["credit"]), state["skipped"]
        self.recent_loss: float | None = None
        """The score of what was served, averaged over about the last thousand labels."""
        self.has_batch = threading.Event()
        self.queued = self.unsaved = self._scored = 0
        self._queues: dict[str, deque[_Queued]] = {}
        self._lock = threading.Lock()
        covered, unlearned = state["labels"], set(state["unlearned"])
        journal.labels = max(journal.labels, covered)  # It has forgotten those that were pruned.
        self._enqueue([e for e in journal.label_numbers() if e[0] > covered or e[0] in unlearned])
        if lost := journal.labels - covered + len(unlearned) - self.queued:
            self._skipped += lost
            log.warning(f"{lost:,} labels are in neither the checkpoint nor {journal.path}.")

    def add(self, labels: Sequence[tuple[str, float]]) -> list[Outcome]:
        with self._lock:  # A checkpoint must not find a label numbered but not yet queued.
            outcomes, new = self._journal.add_labels(labels)
            self._enqueue(new)
        return outcomes

    def counts(self) -> dict[str, int]:
        with self._lock:
            labels, queued, skipped = self._journal.labels, self.queued, self._skipped
        learned = labels - queued - skipped
        return {"labels": labels, "learned": learned, "queued": queued, "skipped": skipped}

    def step(self, came_before: float) -> bool:
        """Learn the oldest minibatch that is full or came before that time, if there is one."""
        with self._lock:
            self.has_batch.clear()
            ready = [
                (queue[0].number, expert)
                for expert, queue in self._queues.items()
                if len(queue) >= self._batch_size or queue[0].time <= came_before
            ]
            if not ready:
                return False
            first, expert = min(ready)
            *_, last = islice(self._queues[expert], self._batch_size)
        self._learn(expert, self._journal.examples(expert, first, last.number))
        return True

    def update_state(self, state: ServiceState) -> None:
        names = {row.name for row in self._selector.leaderboard()}
        self.credit = {name: sums for name, sums in self.credit.items() if name in names}
        with self._lock:
            state["labels"], state["skipped"] = self._journal.labels, self._skipped
            state["unlearned"] = [each.number for queue in self._queues.values() for each in queue]
        state["credit"] = dict(self.credit)

    def _enqueue(self, labels: Sequence[tuple[int, str]]) -> None:
        now = time.monotonic()
        self.queued += len(labels)
        for number, expert in labels:
            queue = self._queues.setdefault(expert, deque())
            queue.append(_Queued(number, now))
            if len(queue) == self._batch_size:
                self.has_batch.set()

    def _dequeue(self, expert: str, count: int, skipped: bool = False) -> None:
        with self._lock:
            for _ in range(count):
                self._queues[expert].popleft()
            if not self._queues[expert]:
                del self._queues[expert]
            self.queued -= count
            self.unsaved += count
            self._skipped += count * skipped

    def _learn(self, expert: str, examples: list[Example]) -> None:
        """A batch that is refused is halved, so that one bad row costs no other its label."""
        rounds = self._selector.rounds
        try:
            result = self._update(expert, examples)
        except Exception as error:
            if self._selector.rounds != rounds:  # An observer failed, after the step.
                self._dequeue(expert, len(examples))
                raise
            if not isinstance(error, ValueError):
                raise
            if half := len(examples) // 2:
                self._learn(expert, examples[:half])
                self._learn(expert, examples[half:])
            else:
                self._troubles.report(_SKIPPED, error)
                self._dequeue(expert, 1, skipped=True)
            return
        if math.isfinite(result.loss):
            self._credit(expert, result)
        self._dequeue(expert, len(examples))
        self._troubles.clear(_SKIPPED)

    def _update(self, expert: str, examples: list[Example]) -> RoundResult:
        outputs, features, targets = zip(*examples, strict=True)
        x = self._codec.inputs(json.loads(f"[{','.join(features)}]"))
        served = np.frombuffer(b"".join(outputs), "<f4").reshape(len(examples), -1)
        y = torch.tensor(targets)
        y = y[:, None] if y.is_floating_point() else y  # As a table's stream gives it.
        return self._selector.update(x, y, torch.tensor(served), served_by=expert)

    def _credit(self, expert: str, result: RoundResult) -> None:
        count, total = self.credit.get(expert, (0, 0.0))
        self.credit[expert] = count + result.examples, total + result.examples * result.loss
        self._scored += result.examples
        share = min(1.0, result.examples / min(self._scored, _RECENT_LABELS))
        self.recent_loss = (1 - share) * (self.recent_loss or 0.0) + share * result.loss
