"""A request's features are read as `mlcb-predict` reads a row."""

import csv
import random
import re

import numpy as np
import pytest
import torch

from mlcb_torch.streams.table import TableStream, TextStream, decode_numbers, encode_rows
from mlcb_torch.streams.table._encode.records import RecordCodec, decode_outputs, named_fields

WORDS = re.findall(r"\w+", "late parcel broken box kind driver wrong size never came thank you")
NUMBERS = [3, -2.5, 1e9, -1.7e308, 10**30, float("nan"), float("inf")]
CELLS = {
    "amount": [*NUMBERS, "7", " 1,5 ", "1.234", "$1,200.50", "(4)", "12%", "NA", "-", "1_0", [1]],
    "weight": [12, 1.5, "12 kg", "3KG", "12 lb", "none", "abc", True],
    "shop": ["north", " NORTH ", "never seen", 7, 7.0, True, "n/a", ["a"], "\ud800"],
    "day": ["2024-02-03T10:00+02:00", "25/12/2024", "12/25/2024", "03/04/2024", 1700000000, "soon"],
    "clock": ["09:30", "5 pm", "noonish"],
    "note": ["Broken box, late!", "null", 12],
}


def written(path, rows, **dialect):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    draw = random.Random(0)
    rows = [
        {
            "amount": round(draw.uniform(0, 100), 2) if draw.random() < 0.9 else "",
            "weight": f"{draw.randint(1, 90)} kg",
            "shop": draw.choice(["north", "south", "7"]),
            "day": f"{draw.randint(1, 28):02}/{draw.randint(1, 12):02}/2024",
            "clock": f"{draw.randint(0, 23):02}:{draw.randint(0, 59):02}",
            "note": " ".join(draw.choices(WORDS, k=8)),
            "kind": draw.choice(["Fraud", "fine", "0"]),
        }
        for _ in range(300)
    ]
    return written(tmp_path_factory.mktemp("records") / "orders.csv", rows)


@pytest.fixture(scope="module")
def preprocessing(table):
    return TableStream(table, "kind").preprocessing()


def test_each_value_is_read_or_refused_as_in_a_file_of_that_row(preprocessing):
    kinds = sorted(column["kind"] for column in preprocessing["columns"])
    assert kinds == ["category", "date", "number", "number", "text", "time"]
    codec, refused = RecordCodec(preprocessing), 0
    usual = {name: values[0] for name, values in CELLS.items()}
    for name, values in CELLS.items():
        for value in [*values, None, ""]:
            (batch,) = encode_rows([record := usual | {name: value}], preprocessing)
            if batch.problems[0]:
                refused += 1
                with pytest.raises(ValueError, match=rf"^features\.{name}: .* is not a"):
                    codec.inputs([record])
            else:
                assert torch.equal(codec.inputs([record]), batch.x), (name, value)
    assert refused == 7


def test_a_row_does_not_depend_on_the_others_of_its_batch(preprocessing):
    codec = RecordCodec(preprocessing)
    records = [{"amount": "1,5", "day": "12/25/2024"}, {"amount": "1.234", "day": "03/04/2024"}, {}]
    assert torch.equal(codec.inputs(records), torch.cat([codec.inputs([r]) for r in records]))


def test_what_could_be_read_two_ways_follows_the_history_or_is_refused(tmp_path):
    def codec(numbers, days):
        rows = [
            {"a": numbers.format(n), "d": days.format(n % 28 + 1), "y": n % 2} for n in range(99)
        ]
        path = written(tmp_path / "t.csv", rows, delimiter=";")
        return RecordCodec(TableStream(path, "y", numeric=["a"], dates=["d"]).preprocessing())

    german, silent = codec("{},5", "{:02}.01.2024"), codec("{}", "2024-01-{:02}")
    doubtful, plain = {"a": "1,234", "d": "01/02/2024"}, {"a": 1.234, "d": "2024-02-01"}
    assert torch.equal(german.inputs([doubtful]), german.inputs([plain]))
    with pytest.raises(ValueError, match=r"features\.a: '1,234' could be a fraction or thousands"):
        silent.inputs([doubtful])
    with pytest.raises(ValueError, match=r"features\.d: .* day or month first"):
        silent.inputs([doubtful | {"a": 1}])


def test_texts_stay_as_they_are_written(table):
    preprocessing = TextStream(table, ["shop", "note"], "kind").preprocessing()
    records = [{"shop": " NA ", "note": "Late!"}, {"shop": None, "note": 12}]
    (batch,) = encode_rows(records, preprocessing)
    assert RecordCodec(preprocessing).inputs(records) == batch.x == ["NA\n\nLate!", "12"]


def test_fields_are_found_in_any_letter_case_and_in_nested_objects():
    record = {"Amount": 1, "shop": {"town": "Ely"}, "a": 2, "A": 3, "secret": 4}
    fields = ["amount", "shop.town", "a", "absent"]
    assert named_fields(record, fields) == {"amount": 1, "shop.town": "Ely", "a": 2}
    assert named_fields({"shop": {"a": 1, "b": 2}}, ["shop.a", "shop.b"]).keys() == {
        "shop.a",
        "shop.b",
    }
    assert named_fields({"a": 1}, ["a", "A"]) == {"a": 1}


def test_a_label_is_the_class_that_the_stream_would_make_of_it(preprocessing):
    codec, labels = RecordCodec(preprocessing), preprocessing["target"]["labels"]
    given = [" FRAUD", "fine", 0, 0.0, "0"]
    assert [labels[codec.target(label)] for label in given] == ["Fraud", "fine", "0", "0", "0"]
    for label, reason in [("stolen", "none of the classes"), (None, "missing"), ({}, "one value")]:
        with pytest.raises(ValueError, match=reason):
            codec.target(label)


def test_a_number_goes_to_the_models_scale_and_back(table):
    preprocessing = TableStream(table, "weight").preprocessing()
    codec = RecordCodec(preprocessing)
    targets = [[codec.target(label)] for label in (12, "40 kg", 1000.5)]
    assert decode_numbers(torch.tensor(targets), preprocessing) == pytest.approx([12, 40, 1000.5])
    assert codec.answers(np.array(targets))[1] == (pytest.approx(40), None)
    for label in ("heavy", float("nan"), "inf", True):
        with pytest.raises(ValueError, match=r"not a number|missing"):
            codec.target(label)


def test_outputs_become_a_class_and_its_probabilities():
    spare, one = np.log([[0.3, 0.1, 0.6]]), np.log([[3.0]])
    assert decode_outputs(spare, "ab", {}) == [("a", pytest.approx({"a": 0.75, "b": 0.25}))]
    assert decode_outputs(one, "ab", {}) == [("b", pytest.approx({"a": 0.25, "b": 0.75}))]
    b_is_rare = {"target": {"usual": {"label": 0, "above": 0.8}}}
    assert decode_outputs(spare, "ab", b_is_rare)[0][0] == "b"
