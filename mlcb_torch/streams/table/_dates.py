"""Dates and times as seconds since 1970, whatever the machine's locale and time zone."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:[ t,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>[12]\d{3})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>[12]\d{3})[-/](?P<month>\d\d)",
        r"(?P<year>[12]\d{3})-?q(?P<quarter>[1-4])",
        rf"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}",
        # 1.2.30 is more likely a version than a date.
        r"(?P<first>\d\d?)\. ?(?P<other>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<first>\d\d)\.(?P<other>\d\d)\.(?P<year>\d\d)",
        rf"(?P<day>\d\d?)\.?[- ](?P<name>[a-z]+)\.?,?[- ]{_YEAR}",
        rf"(?P<name>[a-z]+)\.?[- ](?P<day>\d\d?),?[- ]{_YEAR}",
        r"(?P<name>[a-z]+)[- ](?P<year>\d{4})",
    )
]


def parse_date(text: str, day_first: bool | None) -> float | None:
    """None if `text` is no date, or if it is one like 01/02/2024 and `day_first` is None."""
    text = text.strip()
    try:
        if text[4:5] == text[7:8] == "-" and (moment := _iso(text)):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        for form in _FORMS:
            if match := form.fullmatch(text.lower()):
                return _seconds(match.groupdict(), day_first)
    except (ValueError, KeyError, OverflowError):
        pass
    return None


def _iso(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _seconds(parts: dict[str, str], day_first: bool | None) -> float | None:
    year, day = int(parts["year"]), int(parts.get("day", 1))
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "first" in parts:
        if day_first is None:
            return None
        month, day = int(parts["first"]), int(parts["other"])
        if day_first:
            month, day = day, month
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    else:
        month = _MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    moment = datetime(year, month, day, hour, int(parts["minute"] or 0), tzinfo=UTC)
    return (moment + timedelta(seconds=float(parts["second"] or 0))).timestamp()


def is_date(text: str) -> bool:
    return parse_date(text, True) is not None or parse_date(text, False) is not None


def order_evidence(texts: Iterable[str]) -> tuple[bool | None, str | None]:
    """Whether most telling dates have the day first, and a date whose order must be known."""
    votes, doubtful = {True: 0, False: 0}, None
    for text in texts:
        if parse_date(text, None) is not None:
            continue
        day_first, month_first = parse_date(text, True), parse_date(text, False)
        if (day_first is None) != (month_first is None):
            votes[month_first is None] += 1
        elif day_first is not None:
            doubtful = doubtful or text
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), doubtful
