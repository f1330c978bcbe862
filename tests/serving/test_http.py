"""The routes, their limits and the keys `serve.*`, on a server in this process."""

import http.client
import json
import random
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families
from serving_toys import Recorder, call, free_port, wait_for, write_history

from mlcb_torch import Selector
from mlcb_torch._run.signals import StopRequest
from mlcb_torch.cli import _serve
from mlcb_torch.streams.table import TableStream

KEYS = yaml.safe_load((Path(__file__).parents[2] / "conf/config.yaml").read_text())["serve"]
EXPERT = 'a "b"\n# c'


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("MLCB_TOKEN", raising=False)


@contextmanager
def serving(folder, **keys):
    preprocessing = TableStream(write_history(folder, random.Random(0), 99), "kind").preprocessing()
    stop, port = StopRequest(), free_port()
    with _serve.listening(KEYS | keys | {"port": port}) as server:
        send = partial(call, port)
        assert send("/health")[0] == 503
        arguments = Selector({EXPERT: Recorder()}, 1), preprocessing, folder
        options = {"state": None, "save": id, "checkpoint_seconds": None, "stop": stop}
        (thread := threading.Thread(target=server.serve, args=arguments, kwargs=options)).start()
        try:
            wait_for(lambda: send("/health")[0] == 200)
            yield send
        finally:
            stop.signal = signal.SIGTERM
            thread.join()


@pytest.fixture(scope="module")
def send(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("http"), max_body=1e5, max_wait=0) as send:
        yield send


def request(id, amount=1):
    return {"id": id, "features": {"amount": amount, "shop": "north"}}


def test_each_outcome_has_its_code(send):
    code, answer = send("/predict", request("a"))
    assert (code, answer["id"], answer["prediction"], answer["expert"]) == (
        200,
        "a",
        "fine",
        EXPERT,
    )
    assert send("/predict", request("a")) == (200, answer)
    assert send("/predict", request("a", amount=2))[0] == 409
    labels = [("a", "stolen"), ("a", "fine"), ("a", "fine"), ("a", "fraud"), ("never", "fine")]
    replies = [send("/label", {"id": id, "label": label}) for id, label in labels]
    assert [(code, reply.get("outcome")) for code, reply in replies] == [
        (422, None),
        (200, "accepted"),
        (200, "repeated"),
        (409, "conflict"),
        (404, "unknown"),
    ]


def test_lists_get_lists(send):
    code, answers = send("/predict", [request(n) for n in range(1100)])
    assert (code, [answer["id"] for answer in answers]) == (200, list(range(1100)))
    assert send("/predict", []) == send("/label", []) == (200, [])
    assert send("/label", [{"id": 0, "label": "fine"}]) == (200, [{"id": 0, "outcome": "accepted"}])
    code, replies = send("/label", [{"id": id, "label": "fine"} for id in (-1, 1)])
    assert (code, [reply["outcome"] for reply in replies]) == (207, ["unknown", "accepted"])


@pytest.mark.parametrize(
    ("route", "body", "code", "named"),
    [
        ("/predict", b"{", 400, "body: is not JSON"),
        ("/predict", b"\xff\xfe\xfd", 400, "body: is not JSON"),
        ("/predict", b"[" * 50_000, 400, "body: is nested more than 8"),
        ("/predict", request("z", [[[[[[[1]]]]]]]), 400, "body: is nested more than 8"),
        ("/predict", b" " * 100_001, 413, "body: has more than 100,000 bytes"),
        ("/predict", b"3", 422, "body: must be an object"),
        ("/predict", {"id": "z"}, 422, "features: is missing"),
        ("/predict", {"id": "z", "features": None}, 422, "features: must map"),
        ("/predict", request(1.5), 422, "id: must be"),
        ("/predict", request("z", {"a": 1}), 422, "features.amount: must be one value"),
        ("/predict", request("z", "1 " * 40_000), 422, "features.amount: '1 1 "),
        ("/predict", [request("y"), request("z", [1])], 422, "[1] features.amount: '[1]' is not"),
        ("/label", [{"id": "a", "label": "fine"}, {"label": "fine"}], 422, "[1] id: is missing"),
        ("/label", {"id": "a", "label": None}, 422, "label: '' means that the value is missing"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_body_names_its_field_and_changes_nothing(send, route, body, code, named):
    before = send("/status")[1]
    got, reply = send(route, body)
    assert (got, reply["detail"][: len(named)]) == (code, named)
    after = send("/status")[1]
    assert (after["requests"], after["labels"]) == (before["requests"], before["labels"])


def test_a_large_body_is_refused_without_being_awaited(send):
    assert send("/predict", (b" " * 1000 for _ in range(101)))[0] == 413  # Of no stated length.
    with closing(http.client.HTTPConnection("127.0.0.1", *send.args, timeout=60)) as connection:
        connection.request("POST", "/predict", headers={"Content-Length": str(10**12)})
        assert connection.getresponse().status == 413


def test_callers_at_once_get_their_own_answers_and_faults(send):
    bodies = [request(f"c{n}", amount="x" if n % 5 == 0 else n) for n in range(100)]
    with ThreadPoolExecutor(8) as callers:
        replies = list(callers.map(partial(send, "/predict"), bodies))
    expected = [(422, None) if n % 5 == 0 else (200, f"c{n}") for n in range(100)]
    assert [(code, reply.get("id")) for code, reply in replies] == expected
    assert replies[5][1]["detail"] == "features.amount: 'x' is not a number."


def test_the_metrics_agree_with_the_status_and_hold_no_callers_text(send):
    send("/predict", request("callers_text"))
    send("/label", {"id": "callers_text", "label": "fraud"})
    send("/callers_text")
    status = wait_for(lambda: status if not (status := send("/status")[1])["queued"] else None)
    text = send("/metrics")[1]
    samples = [
        sample for family in text_string_to_metric_families(text) for sample in family.samples
    ]
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert values["mlcb_learned_total",] == status["learned"] == status["labels"]
    assert values["mlcb_expert_served_loss", EXPERT] == status["experts"][0]["served_loss"] > 0
    assert any(name == "mlcb_call_seconds_count" for name, *_ in values)
    assert "callers_text" not in text


def test_openapi_describes_the_bodies(send):
    paths = send("/openapi.json")[1]["paths"]
    assert paths.keys() == {"/predict", "/label", "/health", "/status", "/metrics"}
    assert '"required": ["id", "features"]' in json.dumps(paths["/predict"]["post"]["requestBody"])
    assert "openapi.json" in send("/docs")[1]


def test_without_a_token_no_web_page_may_call(send):
    assert send("/status", Host="localhost:80", Origin="http://localhost:80")[0] == 200
    assert send("/status", Host="shop.example")[0] == 403
    assert send("/predict", request("w"), Origin="http://shop.example")[0] == 403


@pytest.mark.parametrize("source", ["variable", "file"])
def test_with_a_token_callers_must_send_it(tmp_path, monkeypatch, source):
    monkeypatch.setenv("MLCB_TOKEN", "sesame" if source == "variable" else "other")
    (file := tmp_path / "token").write_text("\ufeffsesame\r\n", "utf-8")
    with serving(tmp_path, token_file=str(file) if source == "file" else None) as send:
        for route, body in [("/predict", request("a")), ("/status", None), ("/metrics", None)]:
            assert send(route, body)[0] == 401
            for wrong in ("Bearer other", "Bearer sesam", "Basic sesame", "Bearer é", "Bearer"):
                assert send(route, body, Authorization=wrong)[0] == 401
            assert send(route, body, Authorization="Bearer sesame", Host="shop.example")[0] == 200
        assert send("/openapi.json")[1]["security"] == [{"token": []}]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"host": "0.0.0.0"}, "needs a token"),
        ({"host": "::"}, "needs a token"),
        ({"host": "shop.example"}, "needs a token"),
        ({"host": ""}, "serve.host must be an address"),
        ({"token": "sesame"}, "A token is no setting"),
        ({"token_file": "sesame"}, "serve.token_file cannot be read"),
        ({"port": 70_000}, "at most 65535"),
        ({"port": True}, "serve.port must be a whole number"),
        ({"max_wiat": 1}, "max_wait"),
        ({"batch_size": 0}, "serve.batch_size must be"),
    ],
    ids=str,
)
def test_bad_keys_are_refused_before_anything_binds(monkeypatch, keys, message):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("It would bind."))
    with (
        pytest.raises(ValueError, match=message) as refusal,
        _serve.listening(KEYS | {"port": 0} | keys),
    ):
        pass
    assert "sesame" not in str(refusal.value)


def test_a_port_in_use_and_a_missing_extra_are_named(send, monkeypatch):
    keys = KEYS | {"port": send.args[0]}
    with pytest.raises(OSError, match=r"in use.*another serve\.port"), _serve.listening(keys):
        pass
    monkeypatch.setattr(_serve, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"mlcb-torch\[serve\]"), _serve.listening(keys):
        pass
