"""Single cells: numbers, amounts, dates and times, against known values."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from mlcb_torch.streams.table._infer.dates import is_date, parse_date, parse_time
from mlcb_torch.streams.table._infer.units import split_unit
from mlcb_torch.streams.table._numbers import parse_number
from mlcb_torch.streams.table._words import words


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1 234,5", ",", 1234.5),
        ("12,34,567", ".", 1234567),
        ("−1e-2", ".", -0.01),
        ("(€12)", ".", -12),
        ("12-", ".", -12),
        ("12.5%", ".", 0.125),
        ("1,23", ".", None),
        ("1_000", ".", None),
        ("", ".", None),
    ],
)
def test_numbers(text, decimal, value):
    assert parse_number(text, decimal) == value


@pytest.mark.parametrize(
    ("text", "number", "unit"),
    [
        ("12 kg", "12", "kg"),
        ("12.5CM", "12.5", "cm"),
        ("-21.5 °C", "-21.5", "°c"),
        ("1.200,50 EUR", "1.200,50", "eur"),
        ("USD 1,200.50", "1,200.50", "usd"),
        ("-R$ 30", "-30", "r$"),
        ("(CHF 1'200)", "(1'200)", "chf"),
        ("Rs. 450", "450", "rs"),
        ("1\xa0200 kr", "1\xa0200", "kr"),
        ("85 m²", "85", "m2"),
        ("85m2", "85", "m2"),
        ("36 months", "36", "month"),
        ("15 ms", "15", "ms"),
        ("3 MW", "3", "Mw"),
        ("3 mW", "3", "mw"),
        ("$15/hr", "15", "$/hr"),
        ("1,200 sq ft", "1,200", "sqft"),
        ("1500円", "1500", "円"),
        ("1e3 Pa", "1e3", "pa"),
        ("7,5 l/100km", "7,5", "l/100km"),
        ("1.200,- Kč", "1.200,00", "kč"),
    ],
)
def test_an_amount_is_a_number_and_a_unit(text, number, unit):
    assert split_unit(text) == (number, unit)


@pytest.mark.parametrize(
    "text", ["A12", "SKU 123", "note 5", "3+", "10-20 kg", "5 ft 10 in", "1.2.3 beta", "$12", "kg"]
)
def test_codes_and_ranges_have_no_unit(text):
    assert split_unit(text) == (text, "")


# Each spelling, the hours that its clock is ahead of UTC, and what it cuts the moment down to.
SECOND, MINUTE = {}, {"second": 0}
DAY = {**MINUTE, "minute": 0, "hour": 0}
MONTH = {**DAY, "day": 1}
DATES = [
    ("%Y-%m-%dT%H:%M:%S+01:00", 1, SECOND),
    ("%Y-%m-%d %H:%M:%S,000", 0, SECOND),
    ("%Y-%m-%d %H:%M:%S CET", 1, SECOND),
    ("%Y-%m-%d %H:%M:%S +0200 CEST", 2, SECOND),
    ("%Y-%m-%dT%H:%M+01:00[Europe/Berlin]", 1, MINUTE),
    ("%Y/%m/%d %H:%M:%S", 0, SECOND),
    ("%Y%m%dT%H%M%SZ", 0, SECOND),
    ("%Y%m%d%H%M%S", 0, SECOND),
    ("%Y%m%d", 0, DAY),
    ("%Y%m%d_%H%M%S", 0, SECOND),
    ("%Y-%m-%d_%H-%M", 0, MINUTE),
    ("%Y:%m:%d %H:%M:%S", 0, SECOND),
    ("%Y. %m. %d.", 0, DAY),
    ("%d.%m.%Y %H.%M", 0, MINUTE),
    ("%d-%b-%y %I.%M.%S.000000 %p", 0, SECOND),
    ("%a, %d/%m/%Y", 0, DAY),
    ("%I:%M %p - %d %b %Y", 0, MINUTE),
    ("%Y-%m-%d %H:%M:%S Etc/UTC", 0, SECOND),
    ("%YM%m", 0, MONTH),
    ("%Y年%m月%d日 %H:%M", 0, MINUTE),
    ("%d/%m/%y", 0, DAY),
    ("%d. %m. %Y, %H:%M", 0, MINUTE),
    ("%d/%m/%y %I:%M %p EST", -5, MINUTE),
    ("%d/%b/%Y:%H:%M:%S +0000", 0, SECOND),
    ("[%d/%b/%Y:%H:%M:%S -0530]", -5.5, SECOND),
    ("%a, %d %b %Y %H:%M:%S +0100 (CET)", 1, SECOND),
    ("%a, %d %b %Y %H:%M:%S GMT", 0, SECOND),
    ("%a %b %d %H:%M:%S PST %Y", -8, SECOND),
    ("%a %b %d %H:%M:%S +0000 %Y", 0, SECOND),
    ("[%a %b %d %H:%M:%S.000000 %Y]", 0, SECOND),
    ("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", 1, SECOND),
    ("%A, %B %d, %Y", 0, DAY),
    ("%B %d, %Y at %I:%M %p", 0, MINUTE),
    ("%dth of %B %Y", 0, DAY),
    ("%d%b%y", 0, DAY),
    ("%d%b%Y:%H:%M:%S", 0, SECOND),
    ("%d-%b-%y", 0, DAY),
    ("%Y-%b-%d", 0, DAY),
    ("%G-W%V-%u", 0, DAY),
    ("%b-%y", 0, MONTH),
    ("%B %Y", 0, MONTH),
    ("%m/%Y", 0, MONTH),
    ("%Y-%m", 0, MONTH),
]


@pytest.mark.parametrize(("form", "zone", "cut"), DATES, ids=[form for form, *_ in DATES])
def test_a_written_date_is_read_back(form, zone, cut):
    draw = random.Random(0)
    for _ in range(40):
        moment = datetime(1969, 1, 1, tzinfo=UTC) + timedelta(seconds=draw.randrange(3 * 10**9))
        expected = moment.replace(**cut).timestamp() - 3600 * zone
        assert parse_date(moment.strftime(form), day_first=True) == expected, moment


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("Q2 2024", "2024-04-01"),
        ("2024-Q4", "2024-10-01"),
        ("2024-W05", "2024-01-29"),
        ("Feb 29 06:30:00", "2000-02-29 06:30"),
        ("45322", "2024-01-31"),
        ("45322,75", "2024-01-31 18:00"),
        ("1706659200", "2024-01-31"),
        ("1706659200500", "2024-01-31 00:00:00.5"),
    ],
)
def test_periods_and_counts_are_dates(text, moment):
    assert parse_date(text, None) == datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "text",
    [
        *["1.2.30", "10-20", "3/4", "12", "1 2 3", "May", "Sat 5", "12:30", "555-123-4567"],
        *["2024-13-01", "2023-02-30", "31/31/2024", "2024-01-01 25:00", "May Street 5", ""],
        *["Mar 12345", "MAR100", "Jan 12:30", "5 march 2024 was a fine day", "192.168.1.1"],
    ],
)
def test_what_only_looks_like_a_date_is_none(text):
    assert not is_date(text)


def test_the_first_version_knows_the_dates_that_it_knew():
    assert parse_date("31 Dece 2024", None, version=1) == parse_date("2024-12-31", None)
    for text in ("2024-12-30 24:00", "30 Dec 2024 24:00"):
        assert parse_date(text, None) == parse_date("2024-12-31", None)
        assert parse_date(text, None, version=1) is None


def test_a_date_is_never_read_in_the_other_order():
    assert parse_date("01/02/2024", None) is None
    assert parse_date("01/13/2024", day_first=True) is None
    assert parse_date("13/01/2024", day_first=False) is None
    assert parse_date("2024/01/02", day_first=True) == parse_date("01/02/2024", day_first=False)


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("17:45", 17.75),
        ("7:30:00.000", 7.5),
        ("5:45 PM", 17.75),
        ("12:15\u202fa.m.", 0.25),
        ("12pm", 12),
        ("136:15:00", 136.25),
        ("17:45:00+01:00", 17.75),
        ("17h45", 17.75),
        ("2h 6m", 2.1),
        ("5.45 pm", 17.75),
        ("5 apples", None),
        ("12 HP", None),
        ("16:9", None),
        ("10:75", None),
    ],
)
def test_times(text, hours):
    assert parse_time(text) == (hours and 3600 * hours)


def test_words():
    assert words("It's GRO\u0308SSE_2, 東京x!") == ["it", "s", "grösse", "2", "東", "京", "x"]
