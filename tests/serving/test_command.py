"""`mlcb serve.port=N`, in processes of its own."""

import http.client
import json
import random
import re
import shlex
import shutil
import signal
import subprocess
import threading
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from cli_toys import failure, summary, write_config
from serving_toys import Command, order, wait_for, write_history
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mlcb_torch.export import load_best_model

pytestmark = pytest.mark.slow

ORDERS = ("stream=table", "stream.path=orders.csv", "stream.target=kind")
GUIDE = Path(__file__).parents[2] / "docs/guides/serving.md"
SMALL = {
    "model": {"_target_": "mlcb_torch.models.mlp", "hidden": [16]},
    "optimizer": {"_target_": "torch.optim.AdamW", "lr": 0.01},
}


@pytest.fixture(autouse=True)
def _history(tmp_path, monkeypatch):
    monkeypatch.delenv("MLCB_TOKEN", raising=False)
    write_history(tmp_path, random.Random(0))


def with_pool(folder, pool, *arguments, **environment):
    write_config(folder / "conf/pool/mine.yaml", pool)
    return Command(folder, "--config-dir=conf", *ORDERS, "pool=mine", *arguments, **environment)


def labelled(command, ids, fraud_above):
    """Asks and labels, and returns the answers and the share of them that was wrong."""
    orders = {id: order(random.Random(id), fraud_above) for id in ids}
    answers = command.call("/predict", [{"id": i, "features": o[0]} for i, o in orders.items()])[1]
    assert command.call("/label", [{"id": i, "label": o[1]} for i, o in orders.items()])[0] == 200
    command.settled()
    return answers, np.mean([answer["prediction"] != orders[answer["id"]][1] for answer in answers])


def errors_after_the_rule_moves(command, labels=3200):
    blocks = (range(start, start + 320) for start in range(0, labels, 320))
    return [labelled(command, ids, fraud_above=25)[1] for ids in blocks]


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_guide_can_be_followed(tmp_path):
    def steady(reply):
        """Who answers, and how surely, differs from run to run."""
        if isinstance(reply, list):
            return [steady(item) for item in reply]
        return {k: k in ("expert", "probabilities") or value for k, value in reply.items()}

    text = GUIDE.read_text("utf-8")
    with chdir(tmp_path):
        exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
    *arguments, port, resume = shlex.split(re.findall(r"^mlcb (.*)", text, re.MULTILINE)[0])
    assert (port, resume) == ("serve.port=8000", "resume=auto")
    calls = re.findall(r"^\$ (curl .*)\n(.*)", text, re.MULTILINE)
    assert len(calls) == 5
    with Command(tmp_path, *arguments) as command:
        command.start()
        for line, shown in calls:
            words = shlex.split(line.replace("localhost:8000", f"127.0.0.1:{command.port}"))
            reply = subprocess.check_output([*words, "--silent", "--noproxy", "*"], timeout=120)
            assert steady(json.loads(reply)) == steady(json.loads(shown))
        described = text[text.index("| In `/status`") :].split("\n\n")[0].splitlines()[2:]
        names = {name for row in described for name in re.findall(r"`(\w+)`", row.split("|")[1])}
        assert names == command.status().keys()


def test_the_defaults_follow_a_moved_rule_and_sigterm_saves_it(tmp_path):
    with Command(tmp_path, *ORDERS) as command:
        history = command.start().status()["rounds"]
        errors = errors_after_the_rule_moves(command)
        assert errors[0] > 0.25
        assert np.mean(errors[-2:]) < 0.05
        command.call("/predict", {"id": "last", "features": {"amount": 40}})
        command.call("/label", {"id": "last", "label": "fraud"})
        assert command.stop() == 0
        rounds = summary(command.run_dir)["rounds"]
        (exported,) = load_best_model(command.run_dir).predict([{"amount": 40, "shop": "north"}])
        assert exported.value == "fraud"
        status = command.start().status()
        assert (status["learned"], status["queued"], status["rounds"]) == (3201, 0, rounds)
        assert labelled(command, range(4000, 4320), fraud_above=25)[1] < 0.07
        command.stop()
    steps = [e.step for e in EventAccumulator(str(command.run_dir)).Reload().Scalars("served/loss")]
    assert steps[0] < history < rounds < steps[-1]
    assert steps == sorted(set(steps))


def test_a_space_goes_on_searching_and_follows_a_moved_rule(tmp_path):
    space = {"lr": {"low": 1e-3, "high": 1e-1, "log": True}, "model.hidden": [[8], [32]]}
    with with_pool(tmp_path, SMALL | {"space": space}) as command:
        before = {row["name"] for row in command.start().status()["experts"]}
        assert np.mean(errors_after_the_rule_moves(command, 4800)[-2:]) < 0.06
        labels = 4800
        while {row["name"] for row in command.status()["experts"]} <= before:
            assert labels < 50_000  # A duel that the history began may take 16,000 to end.
            labelled(command, range(labels, labels := labels + 3200), fraud_above=25)
        command.stop(signal.SIGKILL)
        assert command.start().settled()["learned"] == labels
        assert labelled(command, range(60_000, 60_320), fraud_above=25)[1] < 0.08


def test_a_champion_serves_until_it_is_beaten_and_stays_beaten(tmp_path):
    (tmp_path / "shop.py").write_text(
        "import torch\ndef today(x):\n    return torch.cat([0 * x[:, :1], x[:, :1] - 0.35], 1)\n"
    )
    today = {"_target_": "mlcb_torch.experts.FixedExpert", "function": "shop.today"}
    pool = SMALL | {"experts": {"today": today, "challenger": {}}}
    with with_pool(tmp_path, pool, "champion=today", "rounds=20") as command:
        assert command.start().status()["champion"] == "today"
        assert errors_after_the_rule_moves(command)[-1] < 0.08
        status = command.status()
        credit = {row["name"]: row["served_loss"] for row in status["experts"]}
        assert credit["today"] > 0.25 > credit["challenger"]
        command.stop(signal.SIGKILL)
        assert command.start().settled()["champion"] == status["champion"] == "challenger"


def test_each_acknowledged_label_is_learned_once_whenever_it_is_killed(tmp_path):
    """A client sends each call again until it has been answered, as a real one would."""
    pool = {"experts": {"a": {"_target_": "serving_toys.Recorder"}}}
    settings = ["rounds=3", "checkpoint.seconds=0.2", "serve.max_wait=0.05"]
    draw, asked, acknowledged = random.Random(0), 0, 0

    def request(n):
        return {"id": n, "features": {"amount": n / 100}}

    with with_pool(tmp_path, pool, *settings) as command:
        for _ in range(4):
            status = command.start().status()
            assert acknowledged <= status["labels"] <= acknowledged + 1
            (killer := threading.Timer(draw.uniform(0.1, 1.5), command.process.kill)).start()
            with suppress(OSError, http.client.HTTPException):
                for _ in range(5000):
                    if asked < acknowledged + 10:
                        assert command.call("/predict", request(asked))[0] == 200
                        asked += 1
                    else:
                        label = {"id": acknowledged, "label": "fine"}
                        assert command.call("/label", label)[0] == 200
                        acknowledged += 1
            killer.join()
            command.process.wait()
        command.start().call("/predict", request(acknowledged))
        assert command.call("/label", {"id": acknowledged, "label": "fine"})[0] == 200
        assert command.settled()["learned"] == acknowledged + 1
        command.stop()
    saved = torch.load(command.run_dir / "checkpoint.pt", weights_only=True)
    rows = [row for batch in saved["selector"]["experts"]["a"]["batches"][3:] for row in batch]
    assert len(rows) == acknowledged + 1
    assert rows == sorted(set(rows))


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_it_outlives_a_full_disk(tmp_path):
    pool, settings = SMALL | {"experts": {"a": {}}}, ["checkpoint.seconds=0.2", "serve.max_wait=1"]
    with with_pool(tmp_path, pool, "rounds=3", *settings) as command:
        process = psutil.Process(command.start().process.pid)
        command.call("/predict", [{"id": n, "features": {"amount": n}} for n in range(2000)])
        command.call("/label", [{"id": n, "label": "fine"} for n in range(1999)])
        limits = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
        assert command.call("/predict", {"id": "a", "features": {"amount": 1}})[1]["kept"] is False
        assert command.call("/label", {"id": 1999, "label": "fine"})[0] == 503
        assert command.settled()["learned"] == 1999
        wait_for(lambda: "No checkpoint can be written" in str(command.status()["problems"]))
        process.rlimit(psutil.RLIMIT_FSIZE, limits)
        labelled(command, range(2000, 2320), fraud_above=60)
        wait_for(lambda: not command.status()["problems"])
        assert command.stop() == 0
    events = EventAccumulator(str(command.run_dir)).Reload().Scalars("served/loss")
    assert events[-1].step == summary(command.run_dir)["rounds"]


def test_texts_are_served_and_the_token_is_written_nowhere(tmp_path, capfd):
    (tmp_path / "notes.csv").write_text("note,mood\n" + "WHY NOW,angry\nthank you,calm\n" * 200)
    write_config(
        tmp_path / "conf/pool/mine.yaml",
        {
            "model": {"_target_": "serving_toys.Shouts"},
            "optimizer": {"_target_": "torch.optim.SGD", "lr": 0.5},
            "experts": {"a": {}},
        },
    )
    stream = ["stream=text", "stream.path=notes.csv", "stream.text=note", "stream.target=mood"]
    token = {"Authorization": "Bearer open-sesame"}
    arguments = ["--config-dir=conf", *stream, "pool=mine"]
    with Command(tmp_path, *arguments, MLCB_TOKEN="open-sesame") as command:
        request = {"id": "a", "features": {"note": "NO"}}
        assert command.start().call("/predict", request)[0] == 401
        assert command.call("/predict", request, **token)[1]["prediction"] == "angry"
        assert command.call("/label", {"id": "a", "label": "angry"}, **token)[0] == 200
        assert command.stop() == 0
    files = [path for path in command.run_dir.rglob("*") if path.is_file()]
    assert {"journal.sqlite", "config.yaml", "checkpoint.pt"} <= {path.name for path in files}
    assert not [path for path in files if b"open-sesame" in path.read_bytes()]
    assert "open-sesame" not in "".join(capfd.readouterr())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((*ORDERS, "+serve.token=sesame"), "A token is no setting"), ((), "needs stream=table")],
)
def test_what_cannot_serve_is_refused_before_it_learns(tmp_path, capsys, arguments, message):
    with chdir(tmp_path):
        said = failure(capsys, *arguments, "serve.port=0", "resume=auto")
    assert message in said
    assert "sesame" not in said
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["orders.csv"]
