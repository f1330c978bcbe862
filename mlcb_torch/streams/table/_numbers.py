"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

_PLAIN_SIGNS = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2019: "'"}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII: dict[int, str | int | None] = {
    **_PLAIN_SIGNS,
    **_FULL_WIDTH,
    **dict.fromkeys(map(ord, "$€£¥₹₽₩\0")),
}


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are India's: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"([+-]?) ?({grouped}|\d*)(?:[{decimal}](\d*))?([eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
"""Most numbers are like this, and are spared the grammars."""


def parse_number(text: str, decimal: str) -> float | None:
    """None if `text` is not a number when written with that decimal mark."""
    text = text.translate(_TO_ASCII).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    per = 100 if text.endswith("%") else 1
    if not (match := _GRAMMARS[decimal].fullmatch(text.removesuffix("%").rstrip())):
        return None
    sign, whole, fraction, exponent = match.groups("")
    if not whole and not fraction:
        return None
    digits = whole if whole.isdigit() else re.sub(r"\D", "", whole)
    return float(f"{sign}{digits}.{fraction}{exponent}") / per


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text)) or any(parse_number(text, m) is not None for m in ".,")


def decimal_evidence(texts: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most of the telling values have, and a value that could be read both ways."""
    votes, doubtful = {".": 0, ",": 0}, None
    for text in texts:
        if (plain := _PLAIN.fullmatch(text)) and len(plain[1] or "") != len(".000"):
            votes["."] += bool(plain[1])
            continue
        point, comma = parse_number(text, "."), parse_number(text, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and (doubtful is None or "," in text):
            doubtful = text
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), doubtful
