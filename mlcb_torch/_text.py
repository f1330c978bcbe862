"""Keeps users' text from being run by the programs that show it."""

import re

_FORMULA_START = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def spreadsheet_text(value: str) -> str:
    """`value` as a CSV cell that no spreadsheet takes for a formula. Numbers stay numbers."""
    risky = value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(_FORMULA_START)
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value
