"""Dates as seconds since 1970 and times of day, whatever the machine's locale, zone and year."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

from dateutil import parser

from mlcb_torch.streams.table._versions import READER_VERSION, VERSION_1_DATE

DAY = 86_400.0
STAMP = re.compile(r"((?:19|20)\d{6})((?:\d\d){0,3})(?:\.0+)?", re.ASCII)
"""20240131, perhaps with hours, minutes and seconds."""

_LONGEST = 80
_ISO = re.compile(r"\d{4}-(..-|W)|\d{8}T")
_CLOCK = r"(\d\d?):([0-5]\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([AP])\.?M\b\.?)?"
_CLOCK_IN_DATE = re.compile(rf"(?:(?<=\d{{4}}):|(?<=\d)[T_]|(?<![\d:+-])){_CLOCK}", re.ASCII)
_AFTER_TIME = r"[ZHM]|MIN|HRS|UHR|UTC|[A-Z]{2,3}T|[+-]\d\d:?\d\d"
_TIME = re.compile(rf"T?(\d?){_CLOCK}(?: ?(?:{_AFTER_TIME}))?", re.ASCII)
_TIME_WITHOUT_COLON = re.compile(r"^(\d+)(?:(?:\.(\d\d))?(?= ?[AP])| ?H ?(\d\d?)?)")
# File names and some countries set a clock apart by other marks. Cameras put colons in the date.
_CLOCK_WITHOUT_COLON = re.compile(
    r"^(?P<day>\d{8}|\d+[-/.:]\w+[-/.:]\d+)[ _T]"
    r"(?P<hour>\d\d?)(?P<mark>[-.:]?)(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d))?(?![\d:])"
)
_COUNT = re.compile(r"([1-7]\d{4}|[1-9]\d{8,18})([.,]\d+)?", re.ASCII)
_SPREADSHEET_DAYS_TO_1970 = 25_569
# dateutil makes a date of almost any numbers, so it is shown only these and named months. Left out
# are the likes of 1.2.30 and 10-20, which are more often versions and ranges.
_YEAR_FIRST = re.compile(r"(\d{4}([-/.]\d\d?){2}|[12]\d{3}([-/]\d\d|\d{4}))(,? |$)")
_EITHER_ORDER = re.compile(
    r"(\d\d?([-/]\d\d?[-/](\d\d){1,2}|\.\d\d?\.\d{4})|(\d\d\.){2}\d\d)(,? |$)"
)
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,? | [A-Z]+(/[A-Z_]+)+$", ""),
        (r"^ 00:00[ ,-]+(.*)", r"\1 00:00"),
        (r"(?<=\d)\. (?=\d+\.|\d{4})", "."),
        (r"(?<=\d)\.(?= 00:00|$)", ""),
        (r"^(\d{4})[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3"),
        (r"^(\d\d?)[-/]([12]\d{3})$", r"\2-\1-01"),
        (r"^([A-Z]+)(?:[-/]| ?')?(\d\d)$", r"1 \1 \2"),  # A spreadsheet's Mar-24 is a month.
        (r"^([12]\d{3})M(\d\d)$", r"\1-\2"),
        (r"^(?:Q([1-4])|([1-4])Q)[- /]?(\d{4})$", r"\3Q\1\2"),
        (r"^([12]\d{3})[- /]?Q([1-4])$", lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}"),
        # dateutil would take GMT+0100 to be west, as POSIX does, and knows no name after an offset.
        (r"(00:00) *(?:GMT|UTC)? ?([+-]\d[\d:]*)(?: [A-Z]+$| ?[(\[].*)?", r"\1 \2"),
    )
]
_ZONE_HOURS = {
    **{"EST": -5, "CST": -6, "MST": -7, "PST": -8, "EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7},
    **{"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9},
    **{"KST": 9, "AEST": 10, "AEDT": 11},
}
_ZONE_HOURS_FROM_VERSION_3 = _ZONE_HOURS | {
    **{"HST": -10, "AKST": -9, "AKDT": -8, "AST": -4, "ADT": -3, "NST": -3.5, "NDT": -2.5},
    **{"BRT": -3, "ART": -3, "WET": 0, "WAT": 1, "MEZ": 1, "MESZ": 2, "CAT": 2, "SAST": 2},
    **{"EAT": 3, "IDT": 3, "TRT": 3, "PKT": 5, "IST": 5.5, "NPT": 5.75, "ICT": 7, "WIB": 7},
    **{"SGT": 8, "HKT": 8, "MYT": 8, "PHT": 8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5},
    **{"NZST": 12, "NZDT": 13, "UT": 0, "UTC": 0, "GMT": 0},
}
_AMBIGUOUS_ZONES = {
    "IST": "India's time, and not Ireland's or Israel's",
    "CST": "American Central time, and not China's",
    "AST": "Atlantic time, and not Arabia's",
}
_ZONE_NAME = re.compile(r"\d:\d\d(?:[.,]\d+)? ?(?:[AP]M )?(?![AP]M\b)([A-Z]{2,5})(?: \d{4})?$")


class _Calendar(parser.parserinfo):
    def __init__(self) -> None:
        self.MONTHS = [(*names, names[-1][:4]) for names in parser.parserinfo.MONTHS]
        super().__init__()

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """By POSIX's rule. dateutil's own moves with the present year."""
        return year if century_specified or year > 99 else year + (1900 if year >= 69 else 2000)


_CALENDAR = _Calendar()
_WITHOUT_YEAR = datetime(2000, 1, 1)


def parse_date(text: str, day_first: bool | None, version: int = READER_VERSION) -> float | None:
    """None if `text` is no date, or if it is one like 01/02/2024 and `day_first` is None."""
    text = text.strip()
    if len(text) > _LONGEST or (version == 1 and not VERSION_1_DATE.fullmatch(text)):
        return None
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    if version > 1:
        text = _CLOCK_WITHOUT_COLON.sub(_with_colons, text)
    stamp = STAMP.fullmatch(text)
    if stamp or _ISO.match(text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(f"{stamp[1]}T{stamp[2] or '00'}" if stamp else text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if count := _COUNT.fullmatch(text):
        return _counted(float(text.replace(",", ".")), digits=len(count[1]))
    text, seconds = " ".join(text.upper().split()), 0.0
    # The clock is read apart, as dateutil is slow and a table has far fewer days than moments.
    if clock := _CLOCK_IN_DATE.search(text):
        text = f"{text[: clock.start()].rstrip()} 00:00{text[clock.end() :]}"
        seconds = _clock_seconds(*clock.groups())
    midnight = _midnight(text, day_first, version)
    return None if midnight is None or seconds >= DAY + 1 else midnight + seconds


def _with_colons(found: re.Match[str]) -> str:
    day, hour, _, minute, second = found.groups("00")
    return f"{day.replace(':', '-')} {hour:0>2}:{minute}:{second}"


def _counted(count: float, digits: int) -> float | None:
    """A spreadsheet's days since 1900, or Unix time in seconds or thousandths of those."""
    if digits == 5:
        return round((count - _SPREADSHEET_DAYS_TO_1970) * DAY, 3)
    seconds = count / 1000 ** ((digits - 8) // 3)
    return seconds if 1e8 <= seconds < 4e9 else None


@lru_cache(maxsize=1 << 15)
def _midnight(text: str, day_first: bool | None, version: int) -> float | None:
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    has_month = any(map(_CALENDAR.month, re.findall("[A-Z]+", text)))
    if either_order := _EITHER_ORDER.match(text):
        is_date = day_first is not None
    else:
        is_date = bool(
            re.search(r"\d", text.replace("00:00", "")) if has_month else _YEAR_FIRST.match(text)
        )
    if not is_date:
        return None
    zones = _ZONE_HOURS_FROM_VERSION_3 if version > 2 else _ZONE_HOURS
    try:
        moment = parser.parse(
            text,
            _CALENDAR,
            default=_WITHOUT_YEAR,
            dayfirst=bool(either_order and day_first),
            tzinfos=lambda name, offset: offset or round(3600 * zones.get(name, 0)),
        )
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, ArithmeticError):
        return None
    # Rather than refuse a thirteenth month, dateutil tries another order.
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    if either_order and numbers[0] != (moment.day if day_first else moment.month):
        return None
    return seconds if moment.year >= 1000 or not has_month else None


def doubtful_zones(texts: Iterable[str]) -> dict[str, str]:
    """The names of zones that are unknown or stand for several, and what each is taken for."""
    names = {found[1] for text in texts if (found := _ZONE_NAME.search(text.strip()))}
    unknown = dict.fromkeys(names - _ZONE_HOURS_FROM_VERSION_3.keys(), "UTC, as it is unknown")
    return unknown | {name: _AMBIGUOUS_ZONES[name] for name in names & _AMBIGUOUS_ZONES.keys()}


def parse_time(text: str) -> float | None:
    """Seconds since midnight. A duration such as 36:15:00 may be longer than a day."""
    text = " ".join(text.upper().split())
    text = _TIME_WITHOUT_COLON.sub(lambda m: f"{m[1]}:{m[2] or m[3] or '':0>2}", text)
    if not (time := _TIME.fullmatch(text)):
        return None
    return _clock_seconds(time[1] + time[2], time[3], time[4], time[5])


def _clock_seconds(hour: str, minute: str, second: str | None, half: str | None) -> float:
    hours = int(hour) % 12 + 12 * (half == "P") if half else int(hour)
    return 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))


def is_date(text: str, version: int = READER_VERSION) -> bool:
    return any(parse_date(text, day_first, version) is not None for day_first in (True, False))


def is_time(text: str) -> bool:
    return parse_time(text) is not None


def order_evidence(texts: Iterable[str], version: int) -> tuple[bool | None, str | None]:
    """Whether most telling dates have the day first, and a date whose order must be known."""
    votes, doubtful = {True: 0, False: 0}, None
    for text in texts:
        if parse_date(text, None, version) is not None:
            continue
        day_first, month_first = parse_date(text, True, version), parse_date(text, False, version)
        if (day_first is None) != (month_first is None):
            votes[month_first is None] += 1
        elif day_first is not None:
            doubtful = doubtful or text
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), doubtful
