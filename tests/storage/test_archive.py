"""Whatever stops a write, the archive holds the old state or the new one, whole."""

import errno
import itertools
import os
import shutil
from collections import UserDict
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
import torch

from mlcb_torch._common.tensors import same
from mlcb_torch._storage import archive
from mlcb_torch._storage.archive import Archive

BACKBONE = torch.arange(5000.0)
FILE_OPERATIONS = [
    (torch, "save"),
    (os, "fsync"),
    *((Path, name) for name in ("open", "replace", "unlink", "mkdir", "rmdir")),
]


class Parts(UserDict):
    """Each part is filled with its revision."""

    def __init__(self, **revisions):
        super().__init__(revisions)
        self.looked_up = []

    def revision(self, name):
        return self.data[name]

    def __getitem__(self, name):
        self.looked_up.append(name)
        if self.data[name] is None:
            return None
        own = torch.full((2 if name == "tiny" else 500,), float(self.data[name]))
        # Equal but not the same, as when each expert loads its own backbone.
        return {"own": own, "frozen": {f"{name}.base": BACKBONE.clone()}}


def state(**revisions):
    return {"step": sum(filter(None, revisions.values())), "pool": {"parts": Parts(**revisions)}}


def opened(path):
    return Archive(path, at=("pool", "parts"))


def holds(path, expected):
    found = opened(path).read()
    parts = [list(one["pool"]["parts"].items()) for one in (found, expected)]
    return found["step"] == expected["step"] and same(*parts)


def files(path):
    return {file.name: file.stat().st_size for file in Path(f"{path}.parts").iterdir()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.pt"


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(archive, "ONE_FILE_BYTES", BACKBONE.nbytes + 3000)
    monkeypatch.setattr(archive, "OWN_FILE_BYTES", 100)


def test_a_small_state_is_one_plain_file_with_frozen_tensors_once(path):
    opened(path).write(state(a=1, b=2, c=None))
    assert list(path.parent.iterdir()) == [path]
    assert path.stat().st_size < 1.5 * BACKBONE.nbytes
    plain = torch.load(path, weights_only=True)
    assert same(plain, {"step": 3, "pool": {"parts": dict(Parts(a=1, b=2, c=None))}})


def test_only_changed_parts_are_looked_up_and_written(path, large):
    stored = opened(path)
    stored.write(state(a=1, tiny=1, b=1, c=1, unbuilt=None))
    before = files(path)
    assert len(before) == 4
    assert sum(size > BACKBONE.nbytes for size in before.values()) == 1
    stored.write(second := state(a=1, tiny=1, b=2, c=1, unbuilt=None))
    assert second["pool"]["parts"].looked_up == ["tiny", "b", "unbuilt"]
    assert (len(files(path)), len(files(path).keys() - before.keys())) == (4, 1)
    assert holds(path, second)


def test_what_was_loaded_is_not_written_again(path, large):
    opened(path).write(state(a=1, b=1))
    before, again = files(path), opened(path)
    again.read()
    again.mark_loaded(state(a=1, b=1))
    again.write(state(a=1, b=2))
    assert len(files(path).keys() & before.keys()) == 2
    assert holds(path, state(a=1, b=2))


def test_files_that_have_gone_are_written_again(path, large):
    stored = opened(path)
    stored.write(state(a=1, b=1))
    shutil.rmtree(f"{path}.parts")
    with pytest.raises(ValueError, match=r"copy it along"):
        opened(path).read()
    stored.write(state(a=1, b=1))
    assert holds(path, state(a=1, b=1))


def test_a_renamed_file_finds_its_parts_and_a_small_state_clears_them(path, large):
    opened(path).write(state(a=1, b=1))
    assert holds(Path(shutil.copy(path, path.with_name("copy.pt"))), state(a=1, b=1))
    opened(path).write(state(a=1))
    assert not Path(f"{path}.parts").exists()


def test_a_flipped_bit_in_a_part_is_noticed(path, large):
    opened(path).write(state(a=7, b=1))
    for file in Path(f"{path}.parts").iterdir():
        seven = torch.full((500,), 7.0).numpy().tobytes()
        file.write_bytes(file.read_bytes().replace(seven, b"\1" + seven[1:]))
    with pytest.raises(ValueError, match="damaged"):
        opened(path).read()["pool"]["parts"]["a"]


@pytest.mark.parametrize(
    "tensor",
    [
        torch.tensor(2.0),
        torch.zeros(0, 3),
        torch.eye(3, dtype=torch.bfloat16)[:, 1],
        torch.tensor([True, False]),
        torch.eye(2).to_sparse,  # Kept alive, it would trip tests that count all storages.
    ],
    ids=["scalar", "empty", "strided", "bool", "sparse"],
)
def test_any_frozen_tensor_comes_back(path, monkeypatch, tensor):
    monkeypatch.setattr(archive, "ONE_FILE_BYTES", -1)
    tensor = tensor() if callable(tensor) else tensor
    opened(path).write({"pool": {"parts": {"a": {"frozen": {"t": tensor, "u": tensor * 0}}}}})
    frozen = opened(path).read()["pool"]["parts"]["a"]["frozen"]
    torch.testing.assert_close(frozen, {"t": tensor, "u": tensor * 0})


def intercepting(before_each):
    """Calls `before_each` ahead of every file operation, but for those that it makes itself."""
    stack, busy = ExitStack(), []

    def wrapped(real):
        def operation(*args, **kwargs):
            if not busy:
                busy.append(True)
                try:
                    before_each()
                finally:
                    busy.clear()
            return real(*args, **kwargs)

        return operation

    for owner, name in FILE_OPERATIONS:
        stack.enter_context(mock.patch.object(owner, name, wrapped(getattr(owner, name))))
    return stack


def test_a_kill_at_any_file_operation_leaves_a_whole_state(path, tmp_path_factory, large):
    """A copy of the folder at that moment is what `kill -9` would leave."""
    old, new, moments = state(a=1, b=1, c=1), state(a=2, b=1, c=2), []
    stored, elsewhere = opened(path), tmp_path_factory.mktemp("moments")
    stored.write(old)

    def copy():
        moments.append(shutil.copytree(path.parent, elsewhere / str(len(moments))) / path.name)

    with intercepting(copy):
        stored.write(new)
    is_new = [holds(moment, new) for moment in moments]
    assert is_new == sorted(is_new)
    assert is_new.index(True) > 10
    for moment, has_new in zip(moments, is_new, strict=True):
        assert has_new or holds(moment, old)
        opened(moment).write(new)
        assert len(files(moment)) == 4  # What the killed write left has gone.


def test_a_full_disk_at_any_file_operation_leaves_a_whole_state(path, large):
    old, new, outcomes = state(a=1, b=1), state(a=2, b=2), []
    for failing in itertools.count():
        stored, calls = opened(path), itertools.count()
        stored.write(old)
        before = files(path)

        def fail(calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")

        try:
            with intercepting(fail):
                stored.write(new)
        except OSError as error:
            outcomes.append(str(error))
        assert holds(path, new) or (holds(path, old) and files(path) == before)
        if next(calls) <= failing:
            break
    assert len(outcomes) > 10
    assert set(outcomes) == {f"Cannot write {path}: [Errno 28] No space left on device."}
