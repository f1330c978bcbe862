"""`Service`, without HTTP."""

import datetime
import random
import shutil
import sqlite3
import tempfile
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from serving_toys import Numbers, Recorder, Shouts, linear_pool, order, wait_for, write_history
from torch import nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.experts import FixedExpert
from mlcb_torch.serving import ConflictError, Service, _service
from mlcb_torch.streams.table import TableStream, TextStream

FIXTURES = Path(__file__).parent.parent / "fixtures"
NEVER = 1e9


@pytest.fixture
def start(tmp_path):
    """Opens a service whose one expert records the rows that it learns."""
    with ExitStack() as stack:

        def start(folder=tmp_path / "service", **options):
            selector = Selector({"a": (recorder := Recorder())}, 1)
            service = Service(selector, Numbers(), folder, **{"max_wait": NEVER} | options)
            return stack.enter_context(service), recorder

        yield start


def ask(service, numbers):
    return service.predict_many([(n, {"n": n}) for n in numbers])


def tell(service, numbers, label=0):
    return service.label_many([(n, label) for n in numbers])


def counts(service, *names):
    status = service.status()
    return [status[name] for name in names]


def rows_in(folder, table):
    """From a copy, as a service keeps its journal to itself."""
    copy = Path(tempfile.mkdtemp(dir=folder.parent))
    for path in folder.glob("journal.*"):
        shutil.copy(path, copy)
    with closing(sqlite3.connect(copy / "journal.sqlite")) as journal:
        return journal.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def after_history(stream, selector, passes=3):
    while (batch := stream.next_batch(passes)) is not None:
        selector.update(batch.x, batch.y)
    return selector


def test_a_tables_requests_are_answered_in_its_own_terms(tmp_path):
    stream = TableStream(write_history(tmp_path, random.Random(0)), "kind")
    selector = after_history(stream, linear_pool(stream))
    with Service(selector, stream.preprocessing(), tmp_path) as service:
        high = service.predict("a", {"amount": np.float32(95), "shop": "new", "card": "secret"})
        low = service.predict(7, {"Amount": "3"})
        assert service.label("7", " FINE") == "accepted"
        with pytest.raises(ValueError, match=r"label: 'stolen' is none of the classes 'fine', "):
            service.label("a", "stolen")
        assert counts(service, "labels", "waiting") == [1, 1]
    assert high.keys() == {"id", "prediction", "expert", "probabilities"}
    assert (high["id"], high["prediction"], high["expert"]) == ("a", "fraud", selector.best_name)
    assert high["probabilities"]["fraud"] == pytest.approx(1 - high["probabilities"]["fine"])
    assert (low["id"], low["prediction"], low["missing"]) == (7, "fine", ["shop"])
    assert b"secret" not in (tmp_path / "journal.sqlite").read_bytes()


def test_a_number_is_answered_and_learned_in_its_own_units(tmp_path):
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(n % 7) for n in range(600)]
    lines = [f"{n % 50},{day},{1000 + 10 * (n % 50)}\n" for n, day in enumerate(days)]
    (tmp_path / "rents.csv").write_text("size,day,rent\n" + "".join(lines))
    stream = TableStream(tmp_path / "rents.csv", "rent", dates=["day"])
    model = nn.Linear(*stream.info.input_shape, 1)
    expert = TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1), loss=nn.MSELoss())
    selector = after_history(
        stream, Selector({"a": expert}, 1, score=lambda o, y: (o - y)[:, 0] ** 2)
    )
    with Service(selector, stream.preprocessing(), tmp_path) as service:
        features = {"size": 20, "day": days[0]}
        assert service.predict("before", features)["prediction"] == pytest.approx(1200, abs=20)
        service.predict_many((n, {"size": n % 50, "day": days[n % 7]}) for n in range(1600))
        service.label_many((n, np.int64(2000 + 20 * (n % 50))) for n in range(1600))
        service.flush()
        assert service.predict("after", features)["prediction"] == pytest.approx(2400, abs=20)


def test_texts_reach_the_model_as_they_are(tmp_path):
    (tmp_path / "t.csv").write_text("note,mood\n" + "WHY NOW,angry\nthank you,calm\n" * 200)
    stream, model = TextStream(tmp_path / "t.csv", "note", "mood"), Shouts()
    selector = Selector({"a": TorchExpert(model, torch.optim.SGD(model.parameters(), 0.5))}, 1)
    with Service(after_history(stream, selector), stream.preprocessing(), tmp_path) as service:
        assert service.predict("a", {"note": "NO"})["prediction"] == "angry"
        assert service.predict("b", {"note": "no"})["prediction"] == "calm"
        service.label("a", "angry")
        service.flush()
        assert counts(service, "learned", "recent_loss") == [1, 0]


def test_labels_may_come_out_of_order_twice_or_changed(start):
    service, recorder = start()
    ask(service, range(5))
    assert tell(service, [4, 0, 4, 9]) == ["accepted", "accepted", "repeated", "unknown"]
    service.flush()
    service.save()
    assert tell(service, [0]) + tell(service, [0, 2], label=1) == [
        "repeated",
        "conflict",
        "accepted",
    ]
    service.flush()
    assert recorder.rows == [4, 0, 2]
    assert counts(service, "requests", "waiting", "labels", "learned") == [5, 2, 3, 3]


def test_a_retried_request_gets_its_first_answer_and_another_with_its_id_is_refused(start):
    service, recorder = start()
    first = service.predict("a", {"n": 1})
    recorder.says = 1
    assert service.predict("a", {"n": 1, "unread": 2}) == first
    service.label("a", 0)
    assert [a["prediction"] for a in service.predict_many([(i, {"n": 1}) for i in "bab"])] == [
        1,
        0,
        1,
    ]
    with pytest.raises(ConflictError, match="id: 'a' was used for other features"):
        service.predict_many([("c", {"n": 3}), ("a", {"n": 2})])
    assert service.label("c", 0) == "unknown"
    assert counts(service, "requests", "waiting") == [2, 1]


@pytest.mark.parametrize(
    ("id", "features", "message"),
    [
        (None, {"n": 1}, "id: must be a string"),
        (True, {"n": 1}, "id: must be a string"),
        ("x" * 257, {"n": 1}, "id: must have 1 to 256"),
        ("\ud800", {"n": 1}, "id: has half"),
        ("a", [1], "features: must map"),
        ("a", {"m": 1}, "features: has none of"),
        ("a", {"n": {(1, 2): 3}}, "features: cannot be written"),
        ("a", {"n": "x"}, "could not convert"),
    ],
)
def test_a_bad_request_is_named_and_none_of_its_list_is_kept(start, id, features, message):
    service, _ = start()
    with pytest.raises(ValueError, match=rf"^\[200\] {message}"):
        service.predict_many([*((n, {"n": n}) for n in range(200)), (id, features)])
    assert counts(service, "requests") == [0]


def test_ids_stay_text(start):
    service, recorder = start()
    ids = ["'); DROP TABLE requests; --", "1", "01", "1.0", "a\0b", "a\0c", "%", "Ü\n"]
    service.predict_many((id, {"n": n}) for n, id in enumerate(ids))
    assert set(tell(service, ids)) == {"accepted"}
    service.flush()
    assert recorder.rows == list(range(len(ids)))


def test_labels_wait_for_a_full_minibatch_but_not_for_ever(start, tmp_path):
    service, recorder = start(batch_size=4)
    ask(service, range(10))
    for n in range(10):
        tell(service, [n])
    wait_for(lambda: counts(service, "learned", "queued") == [8, 2])
    assert recorder.batches == [[0, 1, 2, 3], [4, 5, 6, 7]]
    service, recorder = start(tmp_path / "hasty", max_wait=0.01)
    ask(service, range(3))
    tell(service, range(3))
    wait_for(lambda: recorder.batches == [[0, 1, 2]])


def test_the_loss_is_of_the_answer_that_was_given_and_goes_to_its_author(tmp_path):
    selector, results = Selector({"wrong": Recorder(says=1)}, 2), []
    selector.subscribe(results.append)
    with Service(selector, Numbers(), tmp_path, max_wait=NEVER) as service:
        assert {answer["expert"] for answer in ask(service, range(5))} == {"wrong"}
        selector.add("right", Recorder(says=0))
        for _ in range(50):
            selector.update(torch.zeros(16, 1), torch.zeros(16, dtype=torch.long))
        assert {answer["expert"] for answer in ask(service, range(5, 8))} == {"right"}
        tell(service, [0, 5, 1, 6, 2, 7, 3])
        service.flush()
        credit = {r["name"]: (r["answers"], r["served_loss"]) for r in service.status()["experts"]}
        assert credit == {"wrong": (4, 1), "right": (3, 0)}
        selector.remove("wrong")
        tell(service, [4])
    late = [(result.advisor, result.examples, result.loss) for result in results[50:]]
    assert late == [("wrong", 4, 1), ("right", 3, 0), ("wrong", 1, 1)]


def test_an_answer_does_not_wait_for_the_queue_of_labels(start):
    service, recorder = start(batch_size=1)
    has_begun, may_end = threading.Event(), threading.Event()
    recorder.before_step = lambda: (has_begun.set(), may_end.wait(60))
    ask(service, range(3))
    tell(service, range(2))
    assert has_begun.wait(60)
    assert len(ask(service, [7])) == 1
    assert tell(service, [2]) == ["accepted"]
    assert recorder.rows == []
    may_end.set()


def test_labels_are_refused_while_too_many_are_queued(start, monkeypatch):
    monkeypatch.setattr(_service, "_LABELS_BETWEEN_SAVES", 5)
    service, _ = start(max_requests=8)
    ask(service, range(8))
    tell(service, range(8))
    ask(service, [8])
    with pytest.raises(OSError, match="faster than they are learned"):
        tell(service, [8])
    service.flush()
    assert tell(service, [8]) == ["accepted"]


def test_a_row_that_no_model_takes_costs_no_other_its_label(start, caplog):
    service, recorder = start()
    ask(service, numbers := [1, 2, 3, 4, -13, 5, 6])
    tell(service, numbers[:1])
    service.flush()
    tell(service, numbers[1:])
    service.flush()
    assert recorder.rows == [1, 2, 3, 4, 5, 6]
    assert counts(service, "learned", "skipped") == [6, 1]
    assert "A label is skipped" in caplog.text


def test_requests_expire_by_count_and_by_age(start, tmp_path, monkeypatch):
    service, recorder = start(max_requests=3, max_age=1000)
    ask(service, [0, 1])
    tell(service, [0])
    ask(service, [2, 3, 4])
    service.flush()
    assert tell(service, [1, 2]) == ["unknown", "accepted"]
    assert counts(service, "waiting", "expired") == [2, 1]
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 1001)
    wait_for(lambda: counts(service, "waiting", "expired") == [0, 3])
    service.close()
    assert recorder.rows == [0, 2]
    assert rows_in(tmp_path / "service", "requests") == 0
    assert counts(start()[0], "requests", "expired", "labels") == [5, 3, 2]


def test_the_journal_is_pruned_as_checkpoints_cover_it(start, tmp_path):
    service, _ = start(batch_size=4, checkpoint_seconds=0.01)
    ask(service, range(10))
    tell(service, range(10))
    wait_for(lambda: rows_in(tmp_path / "service", "labels") == 2)


def test_each_label_is_learned_once_wherever_a_crash_comes(tmp_path):
    """A copy of the folder is what a crash would leave. Two experts' labels are interleaved."""
    draw, asked, told = random.Random(0), 0, set()
    for life in range(12):
        pool = {"a": Recorder(), "b": Recorder()}
        selector, folder = Selector(pool, 2), tmp_path / str(life)
        selector.answer = lambda x: (Recorder().advise(x), draw.choice("ab"))
        with Service(selector, Numbers(), folder, batch_size=3, max_wait=NEVER) as service:
            assert counts(service, "requests", "labels") == [asked, len(told)]
            for _ in range(draw.randint(1, 8)):
                ask(service, range(asked, asked := asked + 3))
                tell(service, some := draw.sample(range(asked), 3))
                told.update(some)
                draw.choice([service.flush, service.save, service.status])()
            shutil.copytree(folder, tmp_path / str(life + 1))
        assert sorted(pool["a"].rows) == sorted(pool["b"].rows) == sorted(told)


@contextmanager
def full_disk():
    """No file of this process may be written to, so nothing may be printed meanwhile."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_on_a_full_disk_it_answers_says_what_it_cannot_keep_and_recovers(start, caplog):
    service, recorder = start()
    ask(service, [0, 1])
    tell(service, [0])
    with full_disk():
        (answer,) = ask(service, [2])
        with pytest.raises(OSError, match=r"Cannot write .*journal\.sqlite"):
            tell(service, [1])
        service.flush()
        with pytest.raises(OSError, match=r"service\.pt"):
            service.save()
        unkept, problems = counts(service, "unkept", "problems")
    assert (answer["prediction"], answer["kept"], unkept, len(problems)) == (0, False, 1, 2)
    assert "Requests are answered but not kept" in caplog.text
    assert "kept" not in ask(service, [3])[0]
    assert tell(service, [1, 2, 3]) == ["accepted", "unknown", "accepted"]
    assert counts(service, "problems") == [[]]
    service.close()
    assert recorder.rows == start()[1].rows == [0, 1, 3]


def test_a_rule_that_moves_after_a_long_history_is_followed(tmp_path):
    draw = random.Random(0)
    stream = TableStream(write_history(tmp_path, draw), "kind")
    selector = after_history(stream, linear_pool(stream), passes=30)
    with Service(selector, stream.preprocessing(), tmp_path) as service:
        errors = []
        for start in range(0, 3200, 160):
            orders = list(enumerate((order(draw, fraud_above=25) for _ in range(160)), start))
            answers = service.predict_many((id, features) for id, (features, _) in orders)
            service.label_many((id, label) for id, (_, label) in orders)
            service.flush()
            pairs = zip(answers, orders, strict=True)
            errors.append(np.mean([a["prediction"] != label for a, (_, (_, label)) in pairs]))
    assert errors[0] > 0.25
    assert np.mean(errors[-4:]) < 0.04


def test_a_champion_answers_until_live_labels_show_a_better_expert(tmp_path):
    def selector():
        today = FixedExpert(lambda x: Recorder(says=1).advise(x))
        return Selector({"today": today, "new": Recorder(says=0)}, 1, champion="today")

    with Service(selector(), Numbers(), tmp_path) as service:
        assert {answer["expert"] for answer in ask(service, range(4000))} == {"today"}
        tell(service, range(4000))
        service.flush()
        assert ask(service, [-1])[0]["expert"] == "new"
    with Service(selector(), Numbers(), tmp_path) as service:
        assert ask(service, [-2])[0]["expert"] == "new"


def test_the_charts_go_on_after_a_restart(start, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    for numbers in (range(10), range(10, 30)):
        service, _ = start(batch_size=1, log_dir=tmp_path / "charts")
        ask(service, numbers)
        tell(service, numbers)
        service.close()
    steps = [
        e.step for e in EventAccumulator(str(tmp_path / "charts")).Reload().Scalars("served/loss")
    ]
    assert (steps[0], steps[-1], steps) == (1, 30, sorted(set(steps)))


def test_a_folder_that_is_in_use_incomplete_or_damaged_is_named(start, tmp_path, caplog):
    service, folder = start()[0], tmp_path / "service"
    ask(service, [1])
    with pytest.raises(OSError, match="Another service is running"):
        start()
    service.close()
    with pytest.raises(RuntimeError, match="closed"):
        ask(service, [2])
    (folder / "service.pt").rename(tmp_path / "away.pt")
    with pytest.raises(ValueError, match="checkpoint is gone"):
        start()
    (tmp_path / "away.pt").rename(folder / "service.pt")
    with closing(sqlite3.connect(folder / "journal.sqlite")) as journal:
        journal.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match="format 2, which is newer"):
        start()
    (folder / "journal.sqlite").write_bytes(b"no journal" * 100)
    with pytest.raises(ValueError, match="is damaged"):
        start()
    (folder / "journal.sqlite").unlink()
    start()
    assert "journal.sqlite was missing" in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"batch_size": 0}, {"max_wait": -1}, {"max_age": 0}, {"fsync": "no"}, {"state": {}}],
    ids=str,
)
def test_bad_arguments_are_refused_before_anything_is_written(start, tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        start(**options)
    assert not list(tmp_path.iterdir())


def test_a_journal_of_format_1_opens(start, tmp_path):
    shutil.copytree(FIXTURES / "service_format_1", tmp_path / "service")
    service, recorder = start()
    assert counts(service, "requests", "waiting", "expired", "labels") == [12, 3, 1, 8]
    assert tell(service, [0, 3, 10]) == ["unknown", "repeated", "accepted"]
    recorder.says = 1
    assert ask(service, [11])[0]["prediction"] == 0
    service.flush()
    assert recorder.rows == [1, 2, 3, 4, 5, 6, 7, 8, 10]
    (row,) = service.status()["experts"]
    assert (row["answers"], row["served_loss"]) == (9, pytest.approx(4 / 9))
