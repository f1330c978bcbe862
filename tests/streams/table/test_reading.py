"""However a table was saved, it gives the clean file's batches, or a message with the cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import sys
import zipfile
from datetime import date, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from mlcb_torch.streams.table import TableStream


def make_records():
    draw = random.Random(0)
    return [
        {
            "amount": round(draw.uniform(-500, 9000), 2),
            "city": draw.choice(["Zürich", "São Paulo", 'The "Big", Apple']),
            "day": date(2023, 1, 1) + timedelta(draw.randrange(600)),
            "member": draw.choice([True, False]),
            "score": draw.choice([None, 0.5, 1.25, 3.0]),
            "drink": draw.choice(["café", "tea"]),
        }
        for _ in range(80)
    ]


RECORDS = make_records()


def as_csv(records=RECORDS, cell=lambda value: value, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n", **dialect})
    writer.writerow(records[0])
    writer.writerows([cell(value) for value in record.values()] for record in records)
    return text.getvalue()


def german(value):
    if isinstance(value, float):
        return f"{value:,}".translate(str.maketrans(",.", ".,"))
    return value.strftime("%d.%m.%Y") if isinstance(value, date) else value


def american(value):
    if isinstance(value, float):
        return f"${value:,}" if value >= 0 else f"(${-value:,})"
    return f"{value.month}/{value.day}/{value.year}" if isinstance(value, date) else value


def as_parquet():
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(RECORDS), file, row_group_size=30)
    return file.getvalue()


def as_zip(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return file.getvalue()


def as_arrow(new_writer):
    table, file = pa.Table.from_pylist(RECORDS), io.BytesIO()
    table = table.set_column(1, "city", table["city"].dictionary_encode())
    with new_writer(file, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as out:
        out.write_table(table, max_chunksize=30)
    return file.getvalue()


def as_workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def as_r_table(separator):
    def cell(value):
        return json.dumps(value, ensure_ascii=False, default=str).replace("null", "NA")

    rows = [RECORDS[0], *([str(n), *record.values()] for n, record in enumerate(RECORDS, 1))]
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def as_json(value, **options):
    return json.dumps(value, default=str, **options)


def with_units(value):
    return f"{value:,} kg" if isinstance(value, float) and value not in (0.5, 1.25, 3) else value


GRID = [list(RECORDS[0]), *(list(record.values()) for record in RECORDS)]
CLEAN = as_csv()
HEADER, *LINES = CLEAN.splitlines(keepends=True)
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": as_csv(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 5),
    "no-break spaces": CLEAN.replace("o P", "o\xa0P", 5),
    "windows line ends": as_csv(lineterminator="\r\n"),
    "old mac line ends": as_csv(lineterminator="\r"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "german": as_csv(cell=german, delimiter=";"),
    "american": as_csv(cell=american),
    "excel's separator line": "sep=|\n" + as_csv(delimiter="|"),
    "title": "Drinks, by city\nExported 2024\n\n" + CLEAN,
    "padded title": "Drinks,,,,,\n,,,,,\n" + CLEAN,
    "empty rows": HEADER + "".join(LINES[:9]) + "\n,,,,,\n" + "".join(LINES[9:]) + ",,,,,\n\n",
    "totals": CLEAN + "Total,,,,99,80\n",
    "two files joined": HEADER + "".join(LINES[:40]) + HEADER + "".join(LINES[40:]),
    "a row without a target": HEADER + "5,Rome,2023-01-01,True,1,\n" + "".join(LINES),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "names in capitals": HEADER.upper() + "".join(LINES),
    "columns reversed": as_csv([dict(reversed(record.items())) for record in RECORDS]),
    "words for gaps": as_csv(cell=lambda value: "N/A" if value is None else value),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": as_zip({"drinks.csv": CLEAN, "__MACOSX/._drinks.csv": "x"}),
    "json lines": "".join(json.dumps(record, default=str) + "\n" for record in RECORDS),
    "parquet": as_parquet(),
    "gzipped parquet": gzip.compress(as_parquet()),
    "feather": as_arrow(pa.ipc.new_file),
    "arrow stream": as_arrow(pa.ipc.new_stream),
    "json lines below comments": "# Export 3\n\n// UTC\n" + "\n".join(map(as_json, RECORDS)),
    "json lines below a title": "/* Drinks,\n by city */\n" + "\n".join(map(as_json, RECORDS)),
    "json array": as_json(RECORDS),
    "indented json array in utf-16": as_json(RECORDS, indent=2).encode("utf-16"),
    "json array in an object": as_json({"count": 80, "page": {"results": RECORDS}}),
    "indented json objects": "\n".join(as_json(record, indent=1) for record in RECORDS),
    "r": as_r_table(" "),
    "r with tabs": as_r_table("\t"),
    "r with commas": as_r_table(","),
    "r without quotes": HEADER + "".join(f"{n},{line}" for n, line in enumerate(LINES, 1)),
    "workbook": as_workbook(Data=GRID),
    "gzipped workbook": gzip.compress(as_workbook(Data=GRID)),
    "decorated workbook": as_workbook(
        Empty=[],
        Notes=[["Tea or coffee?"], ["drink", "what was ordered"]],
        Data=[[], [None, "Drinks"], [], *([None, *row] for row in GRID), [None, "Total", 5]],
    ),
    "units": as_csv(cell=with_units),
    "mail's dates": as_csv(
        cell=lambda v: f"{v:%a, %d %b %Y} 01:00 +0100" if isinstance(v, date) else v
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, target="drink", **settings):
        path = tmp_path / "my data (1).txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        stream = TableStream(path, target, batch_size=1000, **settings)
        return stream.next_batch(1), stream.info.labels

    return read


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_like_the_clean_file(read, form):
    (clean, _), (batch, labels) = read(CLEAN), read(FORMS[form])
    assert labels == ("café", "tea")
    assert len(batch.y) == 72
    assert torch.equal(batch.x, clean.x)
    assert torch.equal(batch.y, clean.y)


@pytest.mark.parametrize(
    ("form", "warning"),
    [
        ("cp1252", "Line 2 is not UTF-8"),
        ("title", "starts on line 4"),
        ("json lines below a title", "starts on line 3"),
        ("totals", "line 82: it is a row of totals"),
        ("two files joined", "line 42: it repeats the column names"),
        ("decorated workbook", "only 'Data' is read"),
        ("decorated workbook", "starts on line 4"),
        ("a row without a target", "line 2: the target 'drink' is empty"),
    ],
)
def test_what_is_left_out_or_assumed_is_said_once(read, caplog, form, warning):
    read(FORMS[form])
    assert caplog.text.count(warning) == 1


@pytest.mark.parametrize(
    ("content", "message", "settings"),
    [
        (
            "a,y\n1,Да\n2,Нет\n".encode("cp1251"),
            r"line 2.*`encoding",
            {"encoding": "cp1251"},
        ),
        ("a;y\n1,234;p\n5,678;q\n", r"line \d: '.,...'.*`decimal", {"decimal": "comma"}),
        ("a\ty\n1.000\tp\n7\tq\n", r"line 2: '1.000'.*`decimal", {"decimal": "comma"}),
        ("a,y\n01/02/2024,p\n03/04/2024,q\n", r"`day_first", {"day_first": True}),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_reads_it(read, content, message, settings):
    with pytest.raises(ValueError, match=message):
        read(content, "y")
    assert len(read(content, "y", **settings)[0].y) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "It is empty"),
        (HEADER, "column names but no rows"),
        ("drink\ntea\ncoffee\n", "only the column 'drink'"),
        ("a,drink,drink\n1,x,y\n", "two columns 'drink'"),
        ("a,drinks\n1,x\n", "no column 'drink'. Did you mean 'drinks'"),
        ("1.5,2,x\n2.5,3,y\n", r"`header=0"),
        ("a,drink\n1,tea\n2,tea\n", "only the value 'tea'"),
        ("a,drink\n1,\n2,\n", "no row that is whole and has a value for 'drink'"),
        (as_zip({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "Save the sheet as CSV"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel workbook"),
        (as_zip({"a.csv": CLEAN, "b.csv": CLEAN}), "archive of 2 files"),
        (as_zip({"[Content_Types].xml": "", "word/document.xml": ""}), "Word or the like"),
        ("[]", "an empty JSON array"),
        ('[["drink", "a"], ["tea", 1]]', "needs an object for each row"),
        ('{"drink": {"0": "tea"}, "a": {"0": 1}}', "orient='records'"),
        (FORMS["json array"][:-40], "broken or cut short at line 1"),
        ("[{}," + "[" * 100_000, "nested too deeply"),
        ("<!DOCTYPE html><html>Please log in</html>", "a web page"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"),
        (FORMS["feather"][:-40], "cut short"),
        (FORMS["workbook"][:-40], "cut short"),
        (FORMS["gzip"][:-40], "cut short"),
        (FORMS["zip"][:-40], "cut short"),
        (FORMS["parquet"][:-40], "cut short"),
        (bytes(range(9)) * 99, "not text"),
        ("drink," + "x" * (1 << 20), "over the limit"),
        ("drink" + ",x" * 5000, "the limit is 4,096"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_an_unusable_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("1,Rome\n", "it has 2 field"),
        ("1,Rome,2023-01-01,True,1,tea,more\n", "it has 7 field"),
        ('1,"Rome,2023-01-01,True,1,tea\n', "a quotation mark is opened"),
        ("about 5,Rome,2023-01-01,True,1,tea\n", "'about 5' in column 'amount' is not a number"),
        ("1,Rome,2023-02-30,True,1,tea\n", "'2023-02-30' in column 'day' is not a date"),
    ],
)
def test_a_bad_row_stops_the_run_or_is_skipped_with_its_line(read, caplog, line, problem):
    two_lines = '1,"New\nYork",2023-01-01,True,1,tea\n'
    content = HEADER + two_lines + "".join(LINES[:70]) + line + "".join(LINES[70:])
    with pytest.raises(ValueError, match=f"line 74: {problem}.*bad_rows=skip"):
        read(content)
    batch, _ = read(content, bad_rows="skip", holdout=0)
    assert len(batch.y) == 81
    assert f"line 74: {problem}" in caplog.text


def test_every_skipped_row_is_named(read, caplog):
    read(CLEAN + "1,2\n" * 30, bad_rows="skip")
    assert "line 91:" in caplog.text
    assert ", ".join(map(str, range(92, 112))) in caplog.text


def test_json_lines_are_flattened_and_a_broken_one_is_named(read):
    lines = [json.dumps({"user": {"age": n * n}, "y": n % 2}) + "\n" for n in range(9)]
    assert read("".join(lines), "y", numeric=["user.age"])[0].x.shape[1] == 1
    with pytest.raises(ValueError, match="line 10: JSON Lines needs one whole object"):
        read("".join(lines) + '{"user": ', "y")


def test_a_file_without_names_has_numbered_columns(read):
    batch, labels = read("".join(LINES), 6, header=0)
    assert (len(batch.y), labels) == (72, ("café", "tea"))


def test_columns_of_one_name_are_both_used(read):
    batch, _ = read("a,a,y\n1.5,9,p\n2.5,3,q\n", "y", shuffle=False)
    assert batch.x.round().tolist() == [[-1, 1], [1, -1]]


def test_a_sheet_is_chosen_by_name_or_number(read):
    book = as_workbook(Old=GRID, New=GRID[:41])
    sizes = [len(read(book, sheet=sheet, holdout=0)[0].y) for sheet in (None, "new", 2)]
    assert sizes == [80, 40, 40]
    with pytest.raises(ValueError, match=r"no sheet 'Newer'. Its sheets are 'Old', 'New'"):
        read(book, sheet="Newer")


def test_a_bad_cell_in_a_workbook_is_named_by_its_row(read):
    rows = [[], *GRID[:30], [1, "Two\nlines", *GRID[1][2:]], ["lots", *GRID[1][1:]], *GRID[30:]]
    with pytest.raises(ValueError, match="row 33: 'lots' in column 'amount'"):
        read(as_workbook(Data=rows))


def test_an_oversized_workbook_or_array_is_refused(read, monkeypatch):
    monkeypatch.setattr("mlcb_torch.streams.table._read.workbook.MAX_WORKBOOK_BYTES", 15_000)
    with pytest.raises(ValueError, match=r"over the limit of \d+ MB once unpacked"):
        read(FORMS["workbook"])
    with pytest.raises(ValueError, match=r"over the limit of \d+ MB\. "):
        read(gzip.compress(FORMS["workbook"] + bytes(15_000)))
    monkeypatch.setattr("mlcb_torch.streams.table._read.json_rows.MAX_DOCUMENT", 5000)
    with pytest.raises(ValueError, match=r"the limit for an array. Turn it into JSON Lines"):
        read(gzip.compress(FORMS["json array"].encode()))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits a process's memory.")
def test_a_small_workbook_that_spans_billions_of_cells_is_refused(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "drink", "stray"
    book.save(file)
    with pytest.raises(ValueError, match="Delete any stray cell"):
        read(file.getvalue())


def test_a_json_array_may_be_one_line_longer_than_a_line_may_be(read):
    records = [{**record, "notes": "x" * 20_000} for record in RECORDS]
    assert len(read(as_json(records), ignore="notes")[0].y) == 72
