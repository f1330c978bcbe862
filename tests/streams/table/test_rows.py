"""No row is lost or split wrongly in silence: quotation marks, missing names, many parts."""

import csv
import gzip
import io
import json
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mlcb_torch.streams.table import TableStream, encode_rows
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._rows import FileFormat, Request


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, "utf-8")
    return path


def lines(rows, delimiter):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def quoted_lines(rows, delimiter):
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read(path, expected=("y",), **file_format):
    table = Table(path, Request(FileFormat(**file_format), expected))
    return [table.names, *(row.problem or list(row.cells) for row in table.rows())]


def noted(notes, count=40):
    rows = [[f"{n}.5", notes.get(n, "fine"), "ab"[n % 2]] for n in range(count)]
    return [["size", "note", "y"], *rows]


@pytest.mark.parametrize("delimiter", "\t,;|")
@pytest.mark.parametrize(
    "notes", [{5: '"never again', 30: 'it is 30"'}, {0: '"so', 1: 'there"'}, {70: '"a', 99: 'b"'}]
)
def test_rows_between_stray_quotes_are_rows(caplog, delimiter, notes):
    rows = noted(notes, 100)
    assert read(write("t", lines(rows, delimiter))) == rows
    assert caplog.text.count("quotes nothing") == 1


def test_a_tsv_without_quoting_keeps_every_row_whatever_its_marks():
    for draw in map(random.Random, range(30)):
        notes = {
            n: draw.choice(['"', '"a', 'b"', '"a" b', 'a"b', '"a, b', "ok"]) for n in range(40)
        }
        rows = noted(notes)
        assert [row[::2] for row in read(write("t", lines(rows, "\t")))] == [r[::2] for r in rows]


@pytest.mark.parametrize("delimiter", "\t,;")
def test_proper_quoting_is_honoured(delimiter):
    for draw in map(random.Random, range(30)):
        pieces = ["word", ", ", "; ", "\n", "\n\n", '"', "\\", " x"]
        rows = [
            ["note", "y"],
            *(["A" + "".join(draw.choices(pieces, k=6)), "a"] for _ in range(20)),
        ]
        assert read(write("t", quoted_lines(rows, delimiter))) == rows


def test_a_line_of_prose_may_end_in_a_comma():
    rows = [["note", "y"], ["faster than any other,\nwith one exception", "a"], ["plain", "b"]]
    assert read(write("t", quoted_lines(rows, ","))) == rows


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize("proof", ["two{}parts", "two\nlines"])
def test_a_file_that_has_quoted_a_cell_is_believed_from_then_on(caplog, delimiter, proof):
    rows = [["note", "y"], [proof.format(delimiter), "a"], [f"1{delimiter}000\nor so", "b"]]
    assert read(write("t", quoted_lines(rows, delimiter))) == rows
    assert not caplog.text


def test_quotes_that_could_be_either_are_pointed_out_and_can_be_settled(caplog):
    path = write("t", lines(noted({5: '"never', 30: 'again"'}), ", "))
    assert len(read(path, quotes=True)) == 16
    assert not caplog.text
    assert len(read(path)) == 16
    assert "join lines 7 to 32" in caplog.text
    assert len(read(path, quotes=False)) == 41


def test_stray_quotes_lose_no_predictions_but_a_stored_run_keeps_its_rows():
    path = write("t", lines(noted({5: '"never', 30: 'again"'}), "\t"))
    stream = TableStream(path, "y", edition=1)
    assert stream.state_dict()["rows"] == 15
    (new,) = encode_rows(path, stream.preprocessing())
    assert new.problems == [None] * 40


def test_a_single_column_keeps_its_commas():
    texts = ["plain", "well, yes", "a;b|c", *["more words"] * 5]
    path = write("t", lines([["review"], *zip(texts), ['"two\nlines, quoted"']], ""))
    assert read(path, ["review"])[1:] == [*map(list, zip(texts)), ["two\nlines, quoted"]]


@pytest.mark.parametrize(
    ("row", "delimiter"),
    [
        (["sweet", "honey, oats, ice"], "\t"),
        (["1", "honey,oats,ice"], "\t"),
        (["spam", "win, now, yes"], "|"),
        (["1,5", "2,25", "3,5"], ";"),
        (["1.5", "a;b;c;d", "x"], ","),
        (["2024-01-01 10:00", "fine sand"], ","),
        (["1.5", "2", "x"], " "),
    ],
)
def test_a_file_without_names_is_split_on_its_true_delimiter(row, delimiter):
    assert read(write("t", lines([row] * 30, delimiter)), ["1"], header=0)[1:] == [row] * 30


@pytest.mark.parametrize("first", [["1", 0.25, 9.5], ["oak", "?", 7], ["3.75", 5, "red"]])
def test_a_row_of_data_is_not_taken_for_the_names(first):
    labels = [first[0], "elm"] if first[0] == "oak" else ["0", "1.5"]
    rows = [[labels[n % 2], n / 7, first[2] if n % 3 else first[2] * 2] for n in range(30)]
    path = write("t", lines([first, *rows], ","))
    with pytest.raises(ValueError, match=r"looks like a row of data.*`header=0`.*`header=1`"):
        read(path, [first[0]])
    assert len(read(path, [first[0]], header=1)) == 31


def test_a_first_row_of_words_alone_is_warned_of(caplog):
    read(write("t", lines([["ham", f"note {n}"] for n in range(30)], "\t")), ["ham"])
    assert "looks like a row of data" in caplog.text


@pytest.mark.parametrize(
    ("names", "target"), [([0, 1, 2], "2"), ([2019, 2020, 2021], "2021"), ([400.5, 417, "y"], "y")]
)
def test_numbers_can_be_names(caplog, names, target):
    rows = [names, *([n / 7, n * n, n % 3] for n in range(30))]
    assert read(write("t", lines(rows, ",")), [target])[0] == list(map(str, names))
    assert not caplog.text


def test_a_comma_too_many_in_each_row_is_no_row_name():
    rows = read(write("t", "price,y\n" + "".join(f"{n},50,a\n" for n in range(9))))
    assert "it has 3 field(s), but there are 2 columns" in rows[1]


def test_parts_are_joined_in_order_whatever_their_format(caplog):
    write("data/part-1.csv", "a,y\n1,p\n")
    write("data/part-2.tsv", "Y\ta\tmore\nq\t2\tx\n")
    pq.write_table(pa.table({"a": [3], "y": ["p"]}), "data/part-10.parquet")
    Path("data/part-11.jsonl.gz").write_bytes(gzip.compress(json.dumps({"y": "q"}).encode()))
    for litter in ("_SUCCESS", ".part-1.crc", "_temporary/part-0.csv", "README.txt", "plot.png"):
        write(f"data/{litter}", "litter")
    write("data/part-3.csv", "")
    assert read("data") == [["a", "y"], ["1", "p"], ["2", "q"], ["3", "p"], ["", "q"]]
    assert "'README.txt', 'plot.png'" in caplog.text
    assert "not used: 'more'" in caplog.text
    assert read("data/*.?sv") == [["a", "y"], ["1", "p"], ["2", "q"]]


@pytest.mark.parametrize("path", ["data", "data/*/*.parquet", "data/**/*.parquet"])
def test_partitions_are_columns(path):
    pq.write_to_dataset(pa.table({"a": [1, 2, 3], "y": ["x/z", "b", None]}), "data", ["y"])
    assert read(path) == [["a", "y"], ["3", ""], ["2", "b"], ["1", "x/z"]]


def test_a_problem_names_its_part():
    write("data/a.csv", "a,y\n1,p\n2,q\n")
    write("data/b.csv", "a,y\n3,p\n4\n")
    with pytest.raises(ValueError, match=r"b\.csv, line 3: it has 1 field"):
        TableStream("data", "y")
    with pytest.raises(ValueError, match=r"no column 'z'.* a folder, .* begins with data.a\.csv"):
        TableStream("data", "z")
    write("data/b.csv", "a,b\n3,4\n")
    with pytest.raises(ValueError, match=r"b\.csv lacks the column\(s\) 'y'"):
        TableStream("data", "y")
    with pytest.raises(FileNotFoundError, match="matches no file"):
        TableStream("data/*.tsv", "y")


def test_a_name_that_looks_like_a_pattern_is_a_name():
    assert read(write("data [1].csv", "a,y\n1,p\n")) == [["a", "y"], ["1", "p"]]
