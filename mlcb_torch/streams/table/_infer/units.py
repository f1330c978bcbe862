"""Amounts such as `12 kg` or `USD 1,200.50`: numbers that all carry the same unit."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping

from mlcb_torch.streams.table._numbers import is_number

_AMOUNT = re.compile(
    r"(?P<sign>[-+−(]?)(?P<before>[^\d\s.,+−(-]{0,4}\.?)\s*"
    r"(?P<number>[-+−]?\.?\d(?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?)\s*"
    r"(?P<after>(?:[^\d\s.,:;+()<>=_#-][^\s]{0,11}?\D{0,11}?[23]?)?)(?P<close>\)?)"
)
# Before a number, other letters make a code, as in SKU 123 or A12.
_CURRENCIES = re.compile(
    r"usd|eur|gbp|jpy|cny|rmb|chf|cad|aud|nzd|hkd|sgd|twd|krw|inr|idr|myr|php|thb|vnd|pkr|bdt|sek"
    r"|nok|dkk|isk|pln|czk|huf|ron|rub|uah|try|ils|aed|sar|egp|zar|ngn|kes|brl|mxn|ars|clp|cop"
    r"|kr|rs|rp|rm|fr|zł|kč"
)
_POWERS = {"k": 3, "m": 6, "mn": 6, "million": 6, "b": 9, "bn": 9, "billion": 9}
_SHORTENED = "k, M, B"
"""The unit of a column such as 900, 1.2k, 3M. With one letter throughout, that may be metres."""
_NO_CENTS = re.compile(r"(?<=\d[.,])[-–—]{1,2}(?!\d)")


def split_unit(text: str) -> tuple[str, str]:
    """The number, and its unit in a standard spelling. Any other text comes back with no unit."""
    if is_number(text) or not (found := _AMOUNT.fullmatch(_NO_CENTS.sub("00", text.strip()))):
        return text, ""
    before, after = found["before"].rstrip("."), found["after"].rstrip(". ")
    is_currency = "Sc" in map(unicodedata.category, before) or _CURRENCIES.fullmatch(before.lower())
    number = found["sign"] + found["number"] + found["close"]
    if (before and not is_currency) or not is_number(number):
        return text, ""
    unit = "".join(unicodedata.normalize("NFKC", before + after).split())
    # Case and a plural do not matter, but for milli and mega, and metres and milliseconds.
    unit = unit[:1] + unit[1:].lower() if unit[:1] == "M" else unit.lower()
    return number, unit.removesuffix("s") if len(unit) > 2 and "/" not in unit else unit


def unit_counts(counts: Mapping[str, int]) -> Counter[str]:
    """How often each unit occurs in texts that occur so often."""
    units: Counter[str] = Counter()
    for text, count in counts.items():
        if unit := split_unit(text)[1]:
            units[unit] += count
    return units


def usual_unit(counts: Mapping[str, int]) -> str:
    """The unit that most of the texts have, or ""."""
    if not (units := unit_counts(counts)):
        return ""
    powers = {_power(unit) for unit in units}
    has_bare = any(is_number(text) and re.search("[1-9]", text) for text in counts)
    if None not in powers and (len(powers) > 1 or (has_bare and powers == {3})):
        return _SHORTENED
    ((unit, count),) = units.most_common(1)
    return unit if 2 * count > sum(counts.values()) else ""


def _power(unit: str) -> int | None:
    return _POWERS.get(unit.lstrip("$€£").lower())


def without_unit(text: str, unit: str) -> str:
    """A number if `text` is an amount in that unit. A bare 900 beside 1.2M is none."""
    text = _NO_CENTS.sub("00", text)  # The dash of 120,- is no minus sign.
    if not unit:
        return text
    number, found = split_unit(text)
    if found == unit:
        return number
    if unit == _SHORTENED and (power := _power(found)):
        return re.sub(r"(?<=\d)(?=\)?$)", f"e{power}", number)
    return "" if _power(unit) and text.strip() != "0" else text
