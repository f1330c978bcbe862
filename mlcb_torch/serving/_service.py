"""Requests now, labels later, and a journal between them."""

import json
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict, TypeVar

import numpy as np
import torch

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._common.tensors import logits_of
from mlcb_torch._storage import journal
from mlcb_torch._storage.journal import Journal, Outcome, Request, ServiceState
from mlcb_torch.selector import Selector
from mlcb_torch.serving._checkpoint import OwnCheckpoint
from mlcb_torch.serving._codec import Codec
from mlcb_torch.serving._learner import Learner
from mlcb_torch.serving._troubles import Troubles, log
from mlcb_torch.streams.table._encode.records import Decoded, RecordCodec, named_fields

LONGEST_ID = 256
_ROWS_AT_ONCE = 128
"""A long list is answered in parts, for the sake of memory and of other callers."""
_AVERAGED_STEPS = 16
"""What is served lags the training by about this many minibatches, however long the history."""
_LABELS_BETWEEN_SAVES = 20_000
_TICK_SECONDS, _RETRY_SECONDS, _CLOSING_SECONDS = 0.2, 5.0, 10.0

_UNKEPT = "Requests are answered but not kept, so their labels will be unknown"
_UNACKNOWLEDGED = "Labels are refused until they can be kept"
_UNSAVED = "No checkpoint can be written, so the journal grows"
_STALLED = "Learning is held up"
_UNPRUNED = "Old requests cannot be deleted"

_Checked = TypeVar("_Checked")


class Answer(TypedDict):
    """What `Service.predict` returns, fit for JSON."""

    id: str | int
    prediction: Any
    """The class's name, or the number in the target's own units."""
    expert: str
    probabilities: NotRequired[dict[str, float]]
    """By class."""
    missing: NotRequired[list[str]]
    """The features that the model reads and the request did not name, if there are any."""
    kept: NotRequired[bool]
    """False if the journal could not take the request, which can then get no label."""


class Service:
    """Answers requests at once, and learns from their labels in a thread of its own.

    Any thread may call it. After a crash, make it again with the same arguments: it loads the
    selector's last checkpoint, and learns each acknowledged label that the checkpoint lacks.

    Args:
        selector: Usually one that has learned from a history. Only the service may update it now.
        codec: The `preprocessing()` of the table or text stream that it learned from, or a `Codec`.
        folder: For the journal and the checkpoint, on a local disk.
        batch_size: How many labels make a minibatch.
        max_wait: The most seconds that a label waits for its minibatch to fill.
        max_requests: A request is forgotten once so many newer ones have come.
        max_age: It is also forgotten after so many seconds.
        checkpoint_seconds: How often what was learned is saved. None leaves it to the count of
            labels, as there is also a checkpoint for every 20,000.
        fsync: Wait for the disk in each call, so that a power cut loses nothing either.
        log_dir: Where TensorBoard's events go, if anywhere.
        save: To keep the checkpoint yourself, a function that stores the dict that it is given
            and the selector's state, both or neither. It is called between two rounds.
        state: With `save`, the dict that it last stored. The selector is loaded already.
    """

    def __init__(
        self,
        selector: Selector,
        codec: Mapping[str, Any] | Codec,
        folder: str | os.PathLike[str],
        *,
        batch_size: int = 32,
        max_wait: float = 2.0,
        max_requests: int = 100_000,
        max_age: float = 7 * 24 * 3600,
        checkpoint_seconds: float | None = 60.0,
        fsync: bool = False,
        log_dir: str | os.PathLike[str] | None = None,
        save: Callable[[dict[str, Any]], object] | None = None,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        check_limits("", batch_size, max_wait, max_requests, max_age, fsync)
        if checkpoint_seconds is not None:
            number("checkpoint_seconds", checkpoint_seconds)
        if not isinstance(codec, Mapping | Codec):
            raise TypeError(f"codec must be a stream's preprocessing() or a Codec, got {codec!r}.")
        if (state if save is None else log_dir) is not None:
            raise ValueError("state needs save, and with save the charts are yours: omit log_dir.")
        self._selector, self._max_wait = selector, max_wait
        self._max_requests, self._max_age = max_requests, max_age
        self._save_every = checkpoint_seconds or math.inf
        self._troubles, self._unkept = Troubles(), 0
        self._turn, self._is_closed = threading.Lock(), False
        (folder := Path(folder).absolute()).mkdir(parents=True, exist_ok=True)
        with ExitStack() as opened:
            self._journal = Journal(folder, fsync)
            opened.callback(self._journal.close)
            if save is None:
                own = OwnCheckpoint(selector, folder, log_dir)
                opened.callback(own.close)
                save, state = own.save, own.state
            self._write, self._state = save, self._starting_state(state, codec)
            stored = self._state["preprocessing"]
            self._codec: Codec = codec if isinstance(codec, Codec) else RecordCodec(stored or codec)
            self._learner = Learner(
                selector, self._codec, self._journal, self._troubles, self._state, batch_size
            )
            selector.expect_end(None)
            selector.expect_drift(_AVERAGED_STEPS)
            self._save_at, self._retry_at = time.monotonic() + self._save_every, 0.0
            if state is None:
                self._save()
            self._opened = opened.pop_all()
        self._thread = threading.Thread(target=self._work, name="mlcb learner", daemon=True)
        self._thread.start()

    def predict(self, id: str | int, features: Mapping[str, Any]) -> Answer:
        """Answer a request, and keep it for its label. A retry gets the first answer again.

        Raises:
            ValueError: The id or a feature will not do. Nothing has changed.
            ConflictError: The id was used for other features.
        """
        return self.predict_many([(id, features)])[0]

    def predict_many(self, requests: Iterable[tuple[str | int, Mapping[str, Any]]]) -> list[Answer]:
        """`predict` for each `(id, features)`, at far less cost. One bad request refuses all."""
        self._check_open()
        requests = list(requests)
        checked, rows = _each(self._checked_request, requests), []
        answers: list[Answer] = []
        for start in range(0, len(requests), _ROWS_AT_ONCE):
            part = checked[start : start + _ROWS_AT_ONCE]
            # Read back from the text that is kept, so that what is learned is what was answered.
            records = json.loads(f"[{','.join(text for _, text in part)}]")
            try:
                x = self._codec.inputs(records)
            except ValueError:
                _each(lambda _, text: self._codec.inputs([json.loads(text)]), checked)  # Which?
                raise
            served, expert = self._selector.answer(x)
            outputs = torch.as_tensor(logits_of(served), dtype=torch.float32).numpy(force=True)
            outputs = outputs.astype("<f4", copy=False).reshape(len(part), -1)
            for (id, text), record, row, decoded in zip(
                part, records, outputs, self._codec.answers(outputs), strict=True
            ):
                rows.append(Request(id, expert, row.tobytes(), text))
                answers.append(_answer(requests[len(answers)][0], expert, decoded))
                if len(record) < len(fields := self._codec.fields):
                    answers[-1]["missing"] = [name for name in fields if name not in record]
        for position, (expert, first) in self._keep(rows, answers).items():
            (decoded,) = self._codec.answers(np.frombuffer(first, "<f4")[None].copy())
            answers[position].update(_answer(requests[position][0], expert, decoded))
        return answers

    def label(self, id: str | int, label: Any) -> Outcome:
        """Give a request its label.

        Returns:
            `"accepted"`: it is in the journal, and will be learned once. `"repeated"`: the request
            has this label already. `"conflict"`: it has another, which stands. `"unknown"`: there
            is no such request, or it has expired.

        Raises:
            ValueError: The id or the label will not do, as for a class that the model lacks.
            OSError: It cannot be kept now, for a full disk or a long queue. Give it again later.
        """
        return self.label_many([(id, label)])[0]

    def label_many(self, labels: Iterable[tuple[str | int, Any]]) -> list[Outcome]:
        """`label` for each `(id, label)`. If it raises, none is kept."""
        self._check_open()
        checked = _each(self._checked_label, list(labels))
        try:
            if (queued := self._learner.queued) >= max(self._max_requests, _LABELS_BETWEEN_SAVES):
                raise OSError(f"Labels come faster than they are learned: {queued:,} are queued.")
            outcomes = self._learner.add(checked)
        except OSError as error:
            self._troubles.report(_UNACKNOWLEDGED, error)
            raise
        if "accepted" in outcomes:
            self._troubles.clear(_UNACKNOWLEDGED)
        return outcomes

    def status(self) -> dict[str, Any]:
        """The counts, the present problems and the leaderboard, fit for JSON."""
        counts, experts = self._learner.counts(), []
        for row in self._selector.leaderboard():
            answers, total = self._learner.credit.get(row.name, (0, 0.0))
            credit = {"answers": answers, "served_loss": total / answers if answers else None}
            experts.append(asdict(row) | credit)
        status = {
            "requests": self._journal.requests,
            "waiting": self._journal.waiting,
            "expired": self._journal.expired,
            "unkept": self._unkept,
            **counts,
            "rounds": self._selector.rounds,
            "champion": self._selector.champion,
            "recent_loss": self._learner.recent_loss,
            "problems": self._troubles.present(),
            "experts": experts,
        }
        return json.loads(json.dumps(status, default=str), parse_constant=lambda _: None)

    def flush(self) -> None:
        """Learn every label so far without waiting for more, and forget what has expired."""
        self._check_open()
        with self._turn:
            self._catch_up(math.inf)

    def save(self) -> None:
        """Write a checkpoint now, and prune the journal of the labels that it covers."""
        self._check_open()
        with self._turn:
            self._save()

    def close(self) -> None:
        """Learn the queued labels for up to 10 seconds, save, and let go of the folder."""
        if self._is_closed:
            return
        self._is_closed = True
        self._learner.has_batch.set()
        self._thread.join()
        with self._opened, self._turn:
            try:
                self._catch_up(_CLOSING_SECONDS)
            finally:
                self._save()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _starting_state(self, saved: Mapping[str, Any] | None, codec: object) -> ServiceState:
        if saved is not None:
            if self._journal.is_new:
                log.warning(
                    f"{self._journal.path} was missing. The requests that waited in it are lost, "
                    "and so are the labels that came after the last checkpoint."
                )
            return journal.read_state(saved)
        if self._journal.requests:
            raise ValueError(
                f"{self._journal.path} belongs to a run whose checkpoint is gone. Put that back, "
                "or delete the journal, or choose another folder."
            )
        return journal.new_state(dict(codec) if isinstance(codec, Mapping) else None)

    def _check_open(self) -> None:
        if self._is_closed:
            raise RuntimeError("The service is closed.")

    def _checked_request(self, id: object, features: object) -> tuple[str, str]:
        key = _checked_id(id)
        if not isinstance(features, Mapping):
            raise ValueError(f"features: must map names to values, got {type(features).__name__}.")
        try:
            if read := named_fields(features, self._codec.fields):
                return key, _as_json(read)
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"features: cannot be written as JSON: {error}.") from None
        raise ValueError(f"features: has none of {self._codec.fields[:20]}, which the model reads.")

    def _checked_label(self, id: object, label: object) -> tuple[str, float]:
        key = _checked_id(id)
        try:
            return key, self._codec.target(_plain(label))
        except ValueError as error:
            raise ValueError(f"label: {error}") from None

    def _keep(self, rows: list[Request], answers: list[Answer]) -> dict[int, tuple[str, bytes]]:
        try:
            retries = self._journal.add_requests(rows, time.time())
        except OSError as error:
            self._troubles.report(_UNKEPT, error)
            self._unkept += len(rows)
            for answer in answers:
                answer["kept"] = False
            return {}
        if len(retries) < len(rows):
            self._troubles.clear(_UNKEPT)
        return retries

    def _work(self) -> None:
        has_learned, swept_at = False, 0.0
        while not self._is_closed:
            if not has_learned:
                self._learner.has_batch.wait(min(_TICK_SECONDS, max(self._max_wait / 4, 0.005)))
            with self._turn:
                now = time.monotonic()
                has_learned = self._try(_STALLED, self._learner.step, now - 0.75 * self._max_wait)
                if now > swept_at + _TICK_SECONDS:
                    swept_at = now
                    self._try(_UNPRUNED, self._expire)
                    if self._is_save_due(now):
                        self._retry_at = now + _RETRY_SECONDS
                        self._try(_UNSAVED, self._save)

    def _try(self, trouble: str, work: Callable[..., object], *arguments: object) -> bool:
        """The thread outlives every failure, and tries again."""
        try:
            result = work(*arguments)
        except Exception as error:
            self._troubles.report(trouble, error)
            return False
        self._troubles.clear(trouble)
        return bool(result)

    def _catch_up(self, seconds: float) -> None:
        start = time.monotonic()
        while time.monotonic() < start + seconds and self._learner.step(start):
            pass
        self._try(_UNPRUNED, self._expire)

    def _expire(self) -> None:
        while self._journal.expire_some(self._max_requests, time.time() - self._max_age):
            pass

    def _is_save_due(self, now: float) -> bool:
        enough = 1 if now >= self._save_at else _LABELS_BETWEEN_SAVES
        return now >= self._retry_at and self._learner.unsaved >= enough

    def _save(self) -> None:
        self._learner.update_state(state := self._state)
        self._write(dict(state))
        self._save_at, self._retry_at = time.monotonic() + self._save_every, 0.0
        self._learner.unsaved = 0
        while self._journal.prune_some(min(state["unlearned"], default=state["labels"] + 1)):
            pass


def check_limits(
    prefix: str, batch_size: int, max_wait: float, max_requests: int, max_age: float, fsync: bool
) -> None:
    whole_number(f"{prefix}batch_size", batch_size)
    number(f"{prefix}max_wait", max_wait, closed=True)
    whole_number(f"{prefix}max_requests", max_requests)
    number(f"{prefix}max_age", max_age)
    if not isinstance(fsync, bool):
        raise ValueError(f"{prefix}fsync must be true or false, got {fsync!r}.")


def _answer(id: str | int, expert: str, decoded: Decoded) -> Answer:
    answer = Answer(id=id, prediction=decoded[0], expert=expert)
    if decoded[1] is not None:
        answer["probabilities"] = decoded[1]
    return answer


def _each(check: Callable[[Any, Any], _Checked], pairs: Sequence[Any]) -> list[_Checked]:
    checked: list[_Checked] = []
    try:
        for id, value in pairs:
            checked.append(check(id, value))
    except ValueError as error:
        raise ValueError(f"[{len(checked)}] {error}" if len(pairs) > 1 else str(error)) from None
    return checked


def _checked_id(id: object) -> str:
    """7 and "7" are the same id."""
    if isinstance(id, bool) or not isinstance(id, (str, int, Integral)):
        raise ValueError(f"id: must be a string or a whole number, got {type(id).__name__}.")
    if not 0 < len(text := str(id)) <= LONGEST_ID:
        raise ValueError(f"id: must have 1 to {LONGEST_ID} characters, got {len(text):,}.")
    if not text.isascii() and any("\ud800" <= char <= "\udfff" for char in text):
        raise ValueError("id: has half of a surrogate pair, which is no character.")
    return text


def _plain(value: object) -> object:
    """NumPy's and torch's values become Python's, and what JSON lacks, such as a date, text."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float | list | dict | None) else str(value)


_as_json = json.JSONEncoder(sort_keys=True, separators=(",", ":"), default=_plain).encode
