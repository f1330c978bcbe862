"""Keeps users' text from being run by the programs that show it."""

import re
from collections.abc import Mapping

_FORMULA_START = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_ARGUMENT = re.compile(r"`(\w+)(=[^`]*)?`")
_MARKDOWN_ENTITIES = {ord(char): f"&#{ord(char)};" for char in "\\`*_{}[]()<>#!|&~"}


def spreadsheet_text(value: str) -> str:
    """`value` as a CSV cell that no spreadsheet takes for a formula. Numbers stay numbers."""
    risky = value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(_FORMULA_START)
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value


def encodable(value: str) -> str:
    """`value` with any lone surrogate, as from an undecodable file name, spelt out."""
    return value if value.isascii() else value.encode(errors="backslashreplace").decode()


def printable(value: str) -> str:
    """`value` on one line, with whatever would steer a terminal spelt out."""
    if value.isprintable():
        return value
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in value)


def markdown_text(value: str) -> str:
    """`value` as Markdown that shows just that, in a table's cell too."""
    return printable(value).translate(_MARKDOWN_ENTITIES)


def label(value: str, width: int = 28) -> str:
    """`value` for a plot. A long one loses its middle, as names tend to differ at their ends."""
    value = printable(value)
    if len(value) <= width:
        return value
    return f"{value[: (width - 1) // 2]}…{value[-(width // 2) :]}"


def with_options(message: str, options: Mapping[str, str]) -> str:
    """`message` with each known `argument` or `argument=value` spelt as a command takes it."""

    def spelt(found: re.Match[str]) -> str:
        return options[found[1]] + (found[2] or "") if found[1] in options else found[0]

    return _ARGUMENT.sub(spelt, message)
