"""What the table stream infers, the order of its rows, and its saved position."""

import io
import logging
import random
import sys
import tracemalloc

import numpy as np
import pytest
import torch

from mlcb_torch import Selector, TorchExpert, models
from mlcb_torch.streams._shuffle import permuted
from mlcb_torch.streams.table import TableStream, _record_file


@pytest.fixture
def write(tmp_path):
    def write(**columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "table.csv"
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")
        return path

    return write


@pytest.fixture
def pipe(monkeypatch):
    class Pipe(io.BytesIO):
        def seekable(self):
            return False

    def pipe(path):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Pipe(path.read_bytes())))
        return "-"

    return pipe


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count).round(6).tolist()


def drawn(values, count, seed=0):
    return random.Random(seed).choices(values, k=count)


def batches(stream, passes=1):
    return list(iter(lambda: stream.next_batch(passes), None))


def kinds(stream):
    return {column["name"]: column["kind"] for column in stream.preprocessing()["columns"]}


def row_numbers(stream, targets):
    """Of a table whose target is the row's number."""
    target = stream.preprocessing()["target"]
    return [
        round(y * target["scale"] + target["centre"]) for y in torch.cat(targets)[:, 0].tolist()
    ]


@pytest.mark.parametrize(
    ("values", "settings", "labels"),
    [
        (["no", "yes", "Yes ", "yes"], {}, ("no", "yes")),
        (["a", "A"], {"match_case": True}, ("A", "a")),
        ([10, -1, 2, "2.0"], {}, ("-1", "2", "10")),
        ([0.5, 1.5], {}, ("0.5", "1.5")),
        (["NA", "EU"], {"missing": []}, ("EU", "NA")),
        ([0.5, 1.5, 2.5], {}, None),
        (range(50), {}, None),
        ([1, 2, 3], {"task": "regression"}, None),
        (range(25), {"task": "classification"}, tuple(map(str, range(25)))),
    ],
)
def test_the_task_is_inferred_and_announced(write, caplog, values, settings, labels):
    caplog.set_level(logging.INFO)
    info = TableStream(write(a=noise(300), y=drawn(values, 300)), "Y", **settings).info
    assert (info.labels, info.outputs) == (labels, len(labels) if labels else 1)
    assert info.task == ("classification" if labels else "regression")
    assert f"poses {info.task}" in caplog.text


def test_column_kinds(write):
    path = write(
        n=range(200),
        customer_id=random.Random(0).sample(range(10**6), 200),
        shop_id=drawn([3, 17, 40], 200),
        notes=[f"note {n}" for n in range(200)],
        postcode=drawn(["01234", "90210"], 200),
        rooms=drawn([1, 2, "3+"], 200),
        constant=[7] * 200,
        blank=[""] * 200,
        seen=drawn(["2024-01-31", "2024-05-02"], 200),
        y=drawn(["a", "b", ""], 200, seed=1),
    )
    categories = dict.fromkeys(["shop_id", "postcode", "rooms"], "category")
    assert kinds(TableStream(path, "y")) == {**categories, "constant": "number", "seen": "date"}
    told = TableStream(path, "y", numeric=["n"], categorical="seen", ignore=["constant"])
    assert kinds(told) == {**categories, "n": "number", "seen": "category"}


def test_inputs_have_known_values(write):
    path = write(a=[1.5, 3.5, "", ""], b=["x", "z", "x", "z"], y=[1.5, 1.5, 5.5, 5.5])
    x, y, _ = TableStream(path, "y", task="regression", shuffle=False).next_batch(1)
    expected = [[-1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]]
    torch.testing.assert_close(x[:, :4], torch.tensor(expected, dtype=torch.float32))
    assert not x[:, 4:].any()
    torch.testing.assert_close(y, torch.tensor([[-1.0], [-1], [1], [1]]))


@pytest.mark.parametrize("outlier", [999_999, 1e300, -1.7e308])
def test_outliers_neither_flatten_a_column_nor_overflow(write, outlier):
    a = [outlier if n % 30 == 0 else value for n, value in enumerate(noise(600))]
    stream = TableStream(write(a=a, y=drawn("pq", 600)), "y", batch_size=600)
    x = stream.next_batch(1).x
    assert x.abs().max() < 1000
    assert x.quantile(0.75) - x.quantile(0.25) > 0.3


@pytest.mark.parametrize(
    ("y", "leak"),
    [
        (drawn("pq", 200), lambda y: {"p": "paid", "q": "open"}[y]),
        (drawn("pq", 200), lambda y: ord(y) + random.random() / 2),
        (noise(200, seed=1), lambda y: 1.2 * y + 5),
    ],
)
def test_a_column_that_gives_the_target_away_is_named(write, caplog, y, leak):
    TableStream(write(a=noise(200), b=drawn("xyz", 200, 5), after=map(leak, y), y=y), "y")
    assert "read off 'after' alone" in caplog.text


def test_rows_after_the_warmup_do_not_shape_the_encoding(write):
    a, b, y = noise(300), drawn("xyz", 300), drawn("pq", 300, seed=1)
    settings = {"warmup": 100, "shuffle": False, "holdout": 0}
    before = TableStream(write(a=a, b=b, y=y), "y", **settings)
    after = TableStream(
        write(a=a[:100] + [1e6] * 200, b=b[:100] + ["new"] * 200, y=y), "y", **settings
    )
    assert before.preprocessing() == after.preprocessing()
    late = batches(after)[-1].x
    assert not late[:, 1:4].any()
    assert (late[:, 4:].sum(dim=1) == 1).all()


def test_a_shuffled_run_starts_with_its_warmup_rows(write):
    stream = TableStream(
        write(a=noise(500), y=range(500)), "y", warmup=16, holdout=0, batch_size=16
    )
    y = stream.next_batch(1).y
    assert (y.mean().item(), y.std(correction=0).item()) == pytest.approx((0, 1), abs=1e-5)


@pytest.mark.parametrize("rows", [300, 6000])
def test_each_pass_trains_on_every_row_once_and_never_on_a_held_out_one(write, rows):
    stream = TableStream(write(a=noise(rows), y=range(rows)), "y")
    first = batches(stream)
    held = row_numbers(stream, [y for _, y in stream.holdout()])
    second = batches(stream, 2)
    orders = [row_numbers(stream, [batch.y for batch in lap]) for lap in (first, second)]
    assert len(held) == rows // 10
    assert len(first) == stream.info.batches_per_pass
    assert sorted(orders[0] + held) == sorted(orders[1] + held) == list(range(rows))
    assert orders[0] != orders[1]
    assert all(batch.score_on is None for batch in first)
    selecting = set(row_numbers(stream, [batch.score_on[1] for batch in second]))
    final = row_numbers(stream, [y for _, y in stream.holdout()])
    assert sorted([*selecting, *final]) == sorted(held)


def test_a_model_that_memorises_does_not_win(write):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 40)).round(4)
    y = (x[:, 0] + 0.3 * rng.normal(size=500) > 0).astype(int)
    stream = TableStream(write(**{f"x{n:02}": x[:, n] for n in range(40)}, y=y), "y", holdout=0.4)
    torch.manual_seed(0)
    honest, memoriser = models.linear([1], 2), models.mlp([39], 2, 128)
    honest.register_forward_pre_hook(lambda _, inputs: inputs[0][:, :1])
    memoriser.register_forward_pre_hook(lambda _, inputs: inputs[0][:, 1:])
    pool = {"memoriser": memoriser, "honest": honest}
    experts = {n: TorchExpert(m, torch.optim.Adam(m.parameters(), 0.03)) for n, m in pool.items()}
    selector = Selector(experts, budget=2)
    for batch in batches(stream, 15):
        selector.update(batch.x, batch.y, score_on=batch.score_on)
    assert torch.equal(memoriser(batch.x).argmax(dim=1), batch.y)
    assert selector.leaderboard()[0].name == "honest"


def test_no_second_pass_without_held_out_rows(write, caplog):
    stream = TableStream(write(a=noise(64), y=noise(64, 1)), "y", holdout=0)
    with pytest.raises(ValueError, match=r"Raise `holdout"):
        stream.next_batch(2)
    assert len(batches(stream, None)) == 2
    assert "ends after one pass" in caplog.text


def test_a_sorted_file_is_shuffled_or_warned_about(write, pipe, caplog):
    path = write(a=noise(900), y=sorted(drawn("pqr", 900)))
    assert TableStream(path, "y").next_batch(1).y.unique().tolist() == [0, 1, 2]
    assert "mislead" not in caplog.text
    TableStream(path, "y", shuffle=False)
    assert "looks sorted by 'y', so scores will mislead" in caplog.text
    caplog.clear()
    batches(TableStream(pipe(path), "y", warmup=50, buffer=100))
    assert "a pipe cannot be shuffled as a whole" in caplog.text


def test_a_late_class_in_a_pipe_takes_a_free_output(write, pipe, caplog):
    path = write(a=noise(202), y=[*drawn("pq", 200), "late", "later"])
    stream = TableStream(pipe(path), "y", warmup=50, shuffle=False, holdout=0, max_classes=3)
    assert (stream.info.labels, stream.info.outputs) == (("p", "q"), 3)
    assert batches(stream)[-1].y[-1] == 2
    assert stream.info.labels == ("p", "q", "late")
    assert "line 203: there is no output left for the new class 'later'" in caplog.text


def test_a_pipe_gives_every_row_once(write, pipe):
    stream = TableStream(pipe(write(a=noise(999), y=range(999))), "y", warmup=50, buffer=200)
    targets = [batch.y for batch in batches(stream)] + [y for _, y in stream.holdout()]
    assert sorted(row_numbers(stream, targets)) == list(range(999))


def test_a_short_pipe_is_read_like_a_file(write, pipe):
    path = write(a=noise(100), y=drawn("pq", 100))
    piped, stored = TableStream(pipe(path), "y"), TableStream(path, "y")
    torch.testing.assert_close(batches(piped, 2), batches(stored, 2), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("piped", "stop"), [(False, 0), (False, 8), (False, 9), (False, 11), (True, 5)]
)
def test_a_resumed_stream_carries_on_to_the_bit(write, pipe, piped, stop):
    path = write(a=noise(300), b=drawn("xyz", 300), y=drawn("pq", 300, seed=1))
    passes = 1 if piped else 3

    def opened():
        return TableStream(pipe(path) if piped else path, "y", warmup=40, buffer=80, seed=3)

    whole = opened()
    for _ in range(stop):
        whole.next_batch(passes)
    torch.save(whole.state_dict(), saved := io.BytesIO())
    expected = [batches(whole, passes), list(whole.holdout())]
    resumed = opened()
    resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert expected[0]
    found = [batches(resumed, passes), list(resumed.holdout())]
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_state_that_does_not_fit_is_refused(write):
    a, y = noise(100), drawn("pq", 100)
    state = TableStream(write(a=a, y=y), "y").state_dict()
    for stream, message in [
        (TableStream(write(a=[*a[:-1], 0.5], y=y), "y"), "its values differ"),
        (TableStream(write(a=a[:90], y=y[:90]), "y"), "100 rows were read then, 90 now"),
        (TableStream(write(a=a, y=y), "y", seed=1), "seed=0, but this one has 1"),
        (TableStream(write(a=a, y=y), "y", categorical=["a"]), "read differently"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.load_state_dict(state)
    with pytest.raises(ValueError, match="newer format"):
        stream.load_state_dict({**state, "format": 2})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"task": "ranking"}, "classification or regression"),
        ({"task": "regression"}, "Regression needs numbers"),
        ({"holdout": 0.9}, r"`holdout` must"),
        ({"encoding": "klingon"}, "unknown"),
        ({"ignore": ["a"]}, "no column to learn from"),
        ({"ignore": ["b"]}, "no column 'b'"),
        ({"numeric": ["a"], "dates": ["a"]}, "two roles"),
        ({"max_classes": 2}, "more than 2 classes"),
    ],
)
def test_bad_settings(write, settings, message):
    with pytest.raises(ValueError, match=message):
        TableStream(write(a=noise(30), y=drawn("pqr", 30)), "y", **settings)


@pytest.mark.parametrize("size", [1, 4096, 4097, 16_385, 50_000])
def test_the_order_without_memory_is_a_well_mixed_permutation(size):
    order = permuted(np.arange(size), size, "seed")
    assert np.array_equal(np.sort(order), np.arange(size))
    assert size == 1 or abs(np.corrcoef(order, np.arange(size))[0, 1]) < 0.05


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(write, monkeypatch):
    monkeypatch.setattr(_record_file, "_MOST_IN_MEMORY", 1000)

    def peak(rows):
        path = write(a=noise(rows), y=drawn("pq", rows))
        tracemalloc.start()
        try:
            stream = TableStream(path, "y", batch_size=512, warmup=1000)
            while stream.next_batch(1):
                pass
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small = peak(9000)
    assert peak(27_000) < 1.2 * small
