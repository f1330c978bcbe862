"""Which kind a column is taken for, what a model then gets, and what is said about it."""

import csv
import json
import random
import zlib
from datetime import date, timedelta

import pytest
import torch

from mlcb_torch.streams.table import TableStream, decode_numbers, encode_rows

ROWS = range(120)
DAYS = [date(2019, 1, 1) + timedelta(n * n % 1999) for n in ROWS]
NUMBERS = random.Random(0).sample(range(10, 3000), len(ROWS))
WORDS = ["tea", "rain", "train", "prize", "urgent", "garden", "lunch", "you", "the", "now"]
SENTENCES = [" ".join(random.Random(n).choices(WORDS, k=8)) for n in ROWS]


@pytest.fixture
def stream_of(tmp_path):
    def stream_of(settings=(), **columns):
        columns = {"y": ["ab"[n % 2] for n in ROWS], "size": [n % 7 + 0.5 for n in ROWS]} | columns
        with (tmp_path / "table.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        settings = {"shuffle": False, "holdout": 0, "batch_size": 999, **dict(settings)}
        return TableStream(tmp_path / "table.csv", "y", **settings)

    return stream_of


def column(stream, name):
    return next((c for c in stream.preprocessing()["columns"] if c["name"] == name), {})


def inputs(stream):
    return stream.next_batch(1).x


@pytest.mark.parametrize(
    ("name", "cells", "kind", "first_version"),
    [
        ("mass", [f"{n} kg" for n in NUMBERS], "number", None),
        ("term", [f"{12 + n % 3} months" for n in ROWS], "category", "category"),
        ("code", [f"SKU {n}" for n in NUMBERS], None, None),
        ("seat", [f"{n % 30}{'ABCDEF'[n // 20]}" for n in ROWS], None, None),
        ("views", [f"{n / 10}k" if n > 1000 else n for n in NUMBERS], "number", None),
        ("height", [f"{n} m" if n > 1000 else n for n in NUMBERS], None, None),
        ("opens", [f"{n % 24}:{n % 60:02}" for n in ROWS], "time", None),
        ("shipped", [f"{day:%Y%m%d}" for day in DAYS], "date", "number"),
        ("order_date", [40_000 + n for n in NUMBERS], "date", "number"),
        ("day", [40_000 + n for n in NUMBERS], "date", "number"),
        ("candidate_votes", [40_000 + n for n in NUMBERS], "number", "number"),
        ("response_time", [40_000 + n for n in NUMBERS], "number", "number"),
        ("created_at", [1_700_000_000 + 999 * n for n in NUMBERS], "date", "number"),
        ("revenue", [1_700_000_000 + 999 * n for n in NUMBERS], "number", "number"),
        ("sent", [f"{day:%A, %d %B %Y}" for day in DAYS], "date", None),
        ("review", SENTENCES, "text", None),
        ("motto", [SENTENCES[n % 5] for n in ROWS], "category", "category"),
        ("token", [f"{n:x}-{n * n:x}-{n**3:x}-k{n}" for n in NUMBERS], None, None),
    ],
)
def test_kinds(stream_of, name, cells, kind, first_version):
    assert column(stream_of(**{name: cells}), name).get("kind") == kind
    assert (
        column(stream_of({"reader_version": 1}, **{name: cells}), name).get("kind") == first_version
    )


@pytest.mark.parametrize(
    "spell",
    [
        lambda n: f"{n} kg",
        lambda n: f"USD {n:,.2f}",
        lambda n: f"{n:,.2f} €/m²".translate(str.maketrans(",.", ".,")),
        lambda n: f"{n:,} kr".replace(",", " "),
        lambda n: f"€ {n:,},-".replace(",", ".", n > 999),
        lambda n: f"${n}" if n < 1000 else f"${n / 1e3:.4f}K" if n < 2000 else f"${n / 1e6:.6f}M",
        lambda n: n if n % 7 == 0 else f"{n} {'Day' if n % 2 else 'days'}",
    ],
)
def test_amounts_give_the_inputs_and_targets_of_bare_numbers(stream_of, spell):
    amounts = list(map(spell, NUMBERS))
    plain, stream = stream_of(a=NUMBERS, y=NUMBERS[::-1]), stream_of(a=amounts, y=amounts[::-1])
    batch = stream.next_batch(1)
    torch.testing.assert_close(batch, plain.next_batch(1), rtol=0, atol=0)
    assert decode_numbers(batch.y, stream.preprocessing()) == pytest.approx(NUMBERS[::-1], abs=0.1)


def test_another_unit_is_never_taken_for_the_usual_one(stream_of, caplog):
    masses = [f"{n} kg" for n in NUMBERS]
    with pytest.raises(ValueError, match=r"line 121: '900 g' .* not a number with the unit 'kg'"):
        stream_of(a=[*masses[:-1], "900 g"])
    assert not column(stream_of(a=[*masses[:80], *(f"{n} g" for n in NUMBERS[80:])]), "a")
    assert "several units ('kg', 'g')" in caplog.text

    rows = [{"A": mass, "size": 1} for mass in ("70 KG", 70, "70 lb")]
    (new,) = encode_rows(rows, stream_of(a=masses).preprocessing())
    assert torch.equal(new.x[0], new.x[1])
    assert [bool(problem) for problem in new.problems] == [False, False, True]


def test_the_first_version_still_takes_a_dash_for_no_cents_as_a_minus(stream_of):
    stream = stream_of({"edition": 1}, a=[f"{n},-" for n in NUMBERS])
    assert column(stream, "a")["centre"] < -1000


def test_points_in_texts_group_thousands_beside_decimal_commas(tmp_path):
    rows = [{"a": f"{n:,}".replace(",", "."), "b": f"{n},5", "y": n % 2} for n in NUMBERS]
    (tmp_path / "t.json").write_text(json.dumps(rows))
    stream = TableStream(tmp_path / "t.json", "y")
    assert column(stream, "a")["centre"] == pytest.approx(column(stream, "b")["centre"] - 0.5)
    (new,) = encode_rows([{"a": "1.200", "b": "1200,5"}], stream.preprocessing())
    assert new.x[0, 0] == pytest.approx(new.x[0, 1])


def test_days_as_a_spreadsheet_counts_them_can_be_declared_dates(stream_of):
    serials = [(day - date(1899, 12, 30)).days for day in DAYS]
    assert torch.equal(inputs(stream_of({"dates": "a"}, a=serials)), inputs(stream_of(a=DAYS)))


def test_a_time_of_day_is_the_same_on_either_clock(stream_of):
    stream = stream_of(a=[f"{n % 24:02}:30" for n in ROWS])
    american = stream_of(
        {"dates": "a"}, a=[f"{n % 12 or 12}:30 {'AP'[n % 24 // 12]}M" for n in ROWS]
    )
    assert torch.equal(inputs(stream), inputs(american))
    assert 86_400 in column(stream, "a")["periods"]


def test_free_text_switches_on_the_inputs_of_its_words(stream_of):
    stream = stream_of({"ignore": "size"}, a=SENTENCES)
    buckets = column(stream, "a")["buckets"]

    def slots(words):
        return sorted({zlib.crc32(word.encode()) % buckets for word in words})

    for x, sentence in zip(inputs(stream), SENTENCES, strict=True):
        assert x.nonzero().flatten().tolist() == slots(sentence.split())
    long = " ".join(f"w{n}" for n in range(99))
    (new,) = encode_rows(
        [{"a": t} for t in ("TEA, tea... Cake!", "N/A", long)], stream.preprocessing()
    )
    assert new.x[0].nonzero().flatten().tolist() == slots(["tea", "cake"])
    assert new.x.norm(dim=1).tolist() == pytest.approx([2**0.5, 0, 4])


def test_a_target_that_a_word_spoils_is_refused_with_that_word(stream_of):
    y = ["pending" if n % 5 == 0 else value for n, value in enumerate(NUMBERS)]
    with pytest.raises(ValueError, match="beside numbers it has 'pending'"):
        stream_of({"max_classes": 50}, y=y)


def test_a_state_of_the_first_version_brings_back_its_inputs(stream_of):
    old, new = (stream_of({"edition": n, "batch_size": 8}, a=SENTENCES) for n in (1, 2))
    old.next_batch(1)
    state = json.loads(json.dumps(old.state_dict()))
    del state["edition"]
    new.load_state_dict(state)
    assert torch.equal(inputs(new), inputs(old))


def test_messages_about_many_columns_fit_a_screen(stream_of, caplog):
    caplog.set_level("INFO")
    odd = {f"odd {c}": ["faint" if (n + c) % 10 == 0 else n % 12 for n in ROWS] for c in range(100)}
    stream = stream_of(**odd)
    assert caplog.text.count("but also 'faint' (line 2)") == 1
    assert len(caplog.text) < 2000
    caplog.clear()
    list(encode_rows([dict.fromkeys(["size", *odd], "1e9")], stream.preprocessing()))
    assert "and 83 more" in caplog.text
    assert len(caplog.text) < 2000


@pytest.mark.parametrize("form", ["to_parquet", "to_feather", "to_csv", "named", "reset", "two"])
def test_a_stored_pandas_index_is_no_input_unless_it_is_asked_for(tmp_path, form):
    import pandas as pd
    from pyarrow import feather

    frame = pd.concat(
        pd.DataFrame({"a": [n % 7 + 0.5 for n in range(rows)], "y": y})
        for y, rows in enumerate([70, 50])
    )
    path = tmp_path / "table"
    if form == "named":
        frame.rename_axis("visit").to_parquet(path)
    elif form == "reset":
        frame.reset_index().to_csv(path, index=False)
    elif form == "two":
        frame.set_index(frame.index % 3, append=True).to_csv(path)
    elif form == "to_feather":
        feather.write_feather(frame, path)
    else:
        getattr(frame, form)(path)
    assert TableStream(path, "y").info.input_shape == (1,)
    assert TableStream(path, "y", reader_version=2).info.input_shape[0] > 1
    if form == "named":
        assert TableStream(path, "y", numeric=["visit"]).info.input_shape == (2,)


@pytest.mark.parametrize(
    ("zone", "hours", "is_named"), [("SGT", 8, False), ("IST", 5.5, True), ("XYZT", 0, True)]
)
def test_a_zone_is_read_rightly_or_named(stream_of, caplog, zone, hours, is_named):
    def centre(zone, **settings):
        return column(stream_of(settings, at=[f"{day} 10:30 {zone}" for day in DAYS]), "at")[
            "centre"
        ]

    assert centre("UTC") - centre(zone) == pytest.approx(3600 * hours, abs=1e-3)
    assert (f"time zone {zone}" in caplog.text) == is_named
    assert "time zone UTC" not in caplog.text
    assert centre(zone, reader_version=2) == centre("UTC")


def test_a_state_of_an_older_reader_loads_quietly_where_the_inputs_are_the_same(stream_of, caplog):
    old, new = (stream_of({"reader_version": n, "batch_size": 8}, a=NUMBERS) for n in (2, 3))
    old.next_batch(1)
    caplog.clear()
    new.load_state_dict(old.state_dict())
    assert torch.equal(inputs(new), inputs(old))
    assert not caplog.records


def test_a_quoted_cell_over_the_limit_is_not_called_unclosed(stream_of):
    with pytest.raises(ValueError, match="line 72: a quoted cell runs on past the limit"):
        stream_of(a=["some words\n" * 100_000 if n == 70 else "short" for n in ROWS])
