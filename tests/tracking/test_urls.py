import math
from pathlib import Path

import fsspec
import pytest
from tracking_toys import (
    Scripted,
    curves,
    everything,
    logged,
    through_a_file,
    values,
)

from mlcb_torch.tracking import TensorBoardLogger

URL = "memory://logs/run [1]"
MEANS = {"a": 0.2, "b[0]": 0.4}


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    system = fsspec.filesystem("memory")
    yield system
    if system.exists("/logs"):
        system.rm("/logs", recursive=True)
    assert not list(here.iterdir()), "a URL was taken for a local folder"


def download(store, folder):
    for name in store.find("/logs"):
        file = folder / name.removeprefix("/logs/run [1]/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(store.cat_file(name))
    return folder


def test_a_run_resumed_at_a_url_writes_what_an_unbroken_local_one_does(store, tmp_path):
    with TensorBoardLogger(selector := Scripted(MEANS), tmp_path / "local"):
        selector.play(90, math.sin)

    store.pipe_file("/logs/run [1]/notes.txt", b"mine")
    with TensorBoardLogger(selector := Scripted(MEANS), URL) as logger:
        selector.play(40, math.sin)
        state = through_a_file(logger.state_dict())
        assert max(curves(download(store, tmp_path / "saved"))["served/loss"]) > 34
        selector.means["lost"] = 0.1
        selector.play(70)
    (selector := Scripted(MEANS)).play(40)
    with TensorBoardLogger(selector, URL, state=state):
        selector.play(50, math.sin)
    assert everything(download(store, tmp_path / "remote")) == everything(tmp_path / "local")
    assert store.cat_file("/logs/run [1]/notes.txt") == b"mine"


def test_a_picture_goes_to_a_url(store, tmp_path):
    with TensorBoardLogger(Scripted(MEANS), URL) as logger:
        logger.save_picture(f"{URL}/run.png")
    shown = values(download(store, tmp_path / "remote"))["run"][0][1].image.encoded_image_string
    assert shown.startswith(b"\x89PNG")
    assert store.cat_file("/logs/run [1]/run.png") == shown


def test_a_slow_store_is_written_rarely_but_while_the_run_goes_on(store, monkeypatch):
    selector, uploads, upload = Scripted({"a": 0.5}), [], store.pipe_file

    def take_a_second(path, content):
        uploads.append(selector.rounds)
        upload(path, content)

    monkeypatch.setattr(store, "pipe_file", take_a_second)
    with monkeypatch.context() as patch:
        patch.setattr("time.monotonic", lambda: selector.rounds + len(uploads))
        with TensorBoardLogger(selector, URL):
            selector.play(2000)
    assert 15 <= len(uploads) <= 25


def test_an_outage_warns_once_and_what_it_missed_is_sent_later(store, tmp_path, caplog):
    with TensorBoardLogger(selector := Scripted(MEANS), URL) as logger:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(store, "pipe_file", lambda path, content: 1 / 0)
            for _ in range(2):
                selector.play(10)
                logger.state_dict()
            with pytest.raises(OSError, match="cannot be uploaded"):
                TensorBoardLogger(Scripted(MEANS), URL)
        selector.play(10)
    assert caplog.text.count("events are being lost") == 1
    assert curves(download(store, tmp_path / "remote")) == logged(tmp_path / "local", MEANS, 30)


def test_a_file_url_is_local_and_a_broken_url_is_refused(tmp_path):
    TensorBoardLogger(Scripted(MEANS), f"file://{tmp_path}/run").close()
    assert list(tmp_path.glob("run/events.*"))
    with pytest.raises(ValueError, match="Pass the URL as a string"):
        TensorBoardLogger(Scripted(MEANS), Path(URL))
    with pytest.raises(ValueError, match="nosuchstore"):
        TensorBoardLogger(Scripted(MEANS), "nosuchstore://logs")
