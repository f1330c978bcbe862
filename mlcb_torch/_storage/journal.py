"""What a service stores: its journal in SQLite, and the state that goes with a checkpoint.

Labels are numbered as they are acknowledged. A checkpoint says which numbers its weights have
learned, so whatever else is in the journal is still to be learned, wherever a crash came.
"""

import hashlib
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, cast

FORMAT = 1
FILE = "journal.sqlite"

_SCHEMA = f"""
BEGIN;
-- The latest requests. A label sets `target`, and takes the features with it to `labels`. Their
-- digest stays, to tell a retry from another request with the same id.
CREATE TABLE requests (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, time REAL NOT NULL, digest BLOB NOT NULL,
    expert TEXT NOT NULL, outputs BLOB NOT NULL, features TEXT, target
);
-- The labels that no checkpoint covers yet.
CREATE TABLE labels (
    number INTEGER PRIMARY KEY, expert TEXT NOT NULL, outputs BLOB NOT NULL,
    features TEXT NOT NULL, target NOT NULL
);
-- How many requests have been deleted, and how many of those had no label.
CREATE TABLE gone (requests INTEGER NOT NULL, unlabelled INTEGER NOT NULL);
INSERT INTO gone VALUES (0, 0);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_ROWS_AT_ONCE = 1000
"""Rows go in short transactions, as answers wait for each."""

Outcome = Literal["accepted", "repeated", "conflict", "unknown"]


class ServiceState(TypedDict):
    """These keys are a stored format."""

    format: int
    labels: int
    """The number of the latest label. All up to it are dealt with, but for `unlearned`."""
    unlearned: list[int]
    skipped: int
    credit: dict[str, tuple[int, float]]
    """By expert, how many of its answers have been scored, and the sum of their scores."""
    preprocessing: dict[str, Any] | None


class Request(NamedTuple):
    id: str
    expert: str
    outputs: bytes
    """Little-endian float32."""
    features: str
    """JSON."""


Example = tuple[bytes, str, float]
"""A request's outputs and features, and its target."""


class ConflictError(ValueError):
    """A request has the id of an earlier one, but other features."""


def new_state(preprocessing: dict[str, Any] | None) -> ServiceState:
    return ServiceState(
        format=FORMAT, labels=0, unlearned=[], skipped=0, credit={}, preprocessing=preprocessing
    )


def read_state(state: Mapping[str, Any]) -> ServiceState:
    _check_format("The service's state", state["format"])
    return cast(ServiceState, dict(state))


class Journal:
    """Any thread may call it. A call that raises, with `OSError` for the disk, changes nothing."""

    def __init__(self, folder: Path, fsync: bool) -> None:
        self.path = folder / FILE
        self._lock = threading.Lock()
        self._db = sqlite3.connect(
            self.path, timeout=0, isolation_level=None, check_same_thread=False
        )
        try:
            self._prepare(fsync)
            gone, self.expired = self._one("SELECT requests, unlabelled FROM gone")
            present, labelled = self._one("SELECT count(*), count(target) FROM requests")
            self.requests, self.waiting = gone + present, present - labelled
            self.labels = self._one("SELECT max(number) FROM labels")[0] or 0
        except BaseException as error:
            self.close()
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise OSError(f"Another service is running in {folder}. Stop it first.") from None
            if isinstance(error, sqlite3.OperationalError):
                raise OSError(f"Cannot open {self.path}: {error}.") from error
            if isinstance(error, sqlite3.DatabaseError):
                raise ValueError(
                    f"{self.path} is damaged, or is no journal ({error}). Restore it, or move it "
                    "away to go on without the requests and labels in it."
                ) from error
            raise

    def add_requests(self, requests: Sequence[Request], now: float) -> dict[int, tuple[str, bytes]]:
        """Returns, by position, the expert and outputs that answered each retry the first time."""
        earlier: dict[int, tuple[str, bytes]] = {}
        insert = "INSERT OR IGNORE INTO requests VALUES (?1,?4,?2,?3,?5,?6,?7,NULL)"
        select = "SELECT digest, expert, outputs FROM requests WHERE id = ?"
        with self._lock:
            with self._transaction() as run:
                for position, request in enumerate(requests):
                    number = self.requests + 1 + position - len(earlier)
                    digest = hashlib.blake2b(request.features.encode(), digest_size=8).digest()
                    if run(insert, (number, now, digest, *request)).rowcount:
                        continue
                    first, expert, outputs = self._one(select, request.id)
                    if digest != first:
                        raise ConflictError(
                            f"id: {request.id!r} was used for other features. Give each request "
                            "an id of its own."
                        )
                    earlier[position] = expert, outputs
            self.requests += len(requests) - len(earlier)
            self.waiting += len(requests) - len(earlier)
        return earlier

    def add_labels(
        self, labels: Sequence[tuple[str, float]]
    ) -> tuple[list[Outcome], list[tuple[int, str]]]:
        """What became of each, and the number and expert of those that are new."""
        outcomes: list[Outcome] = []
        new: list[tuple[int, str]] = []
        select = "SELECT number, target, expert, outputs, features FROM requests WHERE id = ?"
        with self._lock:
            with self._transaction() as run:
                for id, target in labels:
                    if (row := self._one(select, id)) is None:
                        outcomes.append("unknown")
                    elif row[1] is not None:
                        outcomes.append("repeated" if row[1] == target else "conflict")
                    else:
                        number = self.labels + len(new) + 1
                        run("INSERT INTO labels VALUES (?,?,?,?,?)", (number, *row[2:], target))
                        update = "UPDATE requests SET target = ?, features = NULL WHERE number = ?"
                        run(update, (target, row[0]))
                        outcomes.append("accepted")
                        new.append((number, row[2]))
            self.labels += len(new)
            self.waiting -= len(new)
        return outcomes, new

    def label_numbers(self) -> list[tuple[int, str]]:
        """The number and expert of every label in the journal, in order."""
        with self._lock, self._transaction() as run:
            return run("SELECT number, expert FROM labels ORDER BY number").fetchall()

    def examples(self, expert: str, first: int, last: int) -> list[Example]:
        select = (
            "SELECT outputs, features, target FROM labels "
            "WHERE number BETWEEN ? AND ? AND expert = ? ORDER BY number"
        )
        with self._lock, self._transaction() as run:
            return run(select, (first, last, expert)).fetchall()

    def prune_some(self, before: int) -> bool:
        """Delete some labels whose numbers are below `before`. False once there are none."""
        with self._lock, self._transaction() as run:
            first = self._one("SELECT min(number) FROM labels")[0] or before
            end = min(before, first + _ROWS_AT_ONCE)
            return run("DELETE FROM labels WHERE number < ?", (end,)).rowcount > 0

    def expire_some(self, keep: int, since: float) -> bool:
        """Delete some requests that are too many or too old. False once there are none."""
        with self._lock:
            with self._transaction() as run:
                last = count = unlabelled = 0
                select = "SELECT number, time, target FROM requests ORDER BY number LIMIT ?"
                for number, time, target in (rows := run(select, (_ROWS_AT_ONCE,))):
                    if number > self.requests - keep and time >= since:
                        break
                    last, count, unlabelled = number, count + 1, unlabelled + (target is None)
                rows.close()
                if count:
                    run("DELETE FROM requests WHERE number <= ?", (last,))
                    update = "UPDATE gone SET requests = requests + ?, unlabelled = unlabelled + ?"
                    run(update, (count, unlabelled))
            self.waiting -= unlabelled
            self.expired += unlabelled
        return count > 0

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def _prepare(self, fsync: bool) -> None:
        # The lock ends with the process. It also spares each transaction its own locking.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        _check_format(str(self.path), version := self._one("PRAGMA user_version")[0])
        self._db.execute("PRAGMA page_size = 1024")  # Each call writes a few whole pages.
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA wal_autocheckpoint = 4000")
        self._db.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
        self._db.execute(f"PRAGMA journal_size_limit = {4 << 20}")
        self.is_new = version == 0
        if self.is_new:
            self._db.executescript(_SCHEMA)

    def _one(self, query: str, *values: object) -> Any:
        return self._db.execute(query, values).fetchone()

    @contextmanager
    def _transaction(self) -> Iterator[Any]:
        try:
            self._db.execute("BEGIN")
            yield self._db.execute
            self._db.execute("COMMIT")
        except BaseException as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            if not isinstance(error, sqlite3.Error):
                raise
            with suppress(sqlite3.Error):  # Lets the log start again, in the room that it has.
                self._db.execute("PRAGMA wal_checkpoint")
            raise OSError(f"Cannot write {self.path}: {error}.") from error


def _check_format(what: str, version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"{what} has format {version}, which is newer than this version reads ({FORMAT}). "
            "Upgrade mlcb_torch."
        )
