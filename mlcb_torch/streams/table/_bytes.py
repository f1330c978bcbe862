"""From a path or standard input to numbered lines: decompression and text encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from typing import Any

from mlcb_torch.streams.table._rows import MAX_LINE

Line = tuple[int, str]

DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile)
"""What a compressed file raises when it is cut short or corrupt."""

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in through zstdcat",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"SQLite format": "a database. Export the table as CSV",
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_START = 16


class _Replay(io.RawIOBase):
    """A stream whose first bytes were read to see what it is. Closing it leaves the stream open."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start, self._rest = start, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # read1 returns what a pipe has now, where read would wait for a full buffer.
        data = self._start[: len(buffer)] or self._rest.read1(len(buffer))
        self._start = self._start[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def unpacked(file: Any) -> tuple[bytes, io.BufferedReader]:
    """The first bytes of the content and all of it, decompressed if need be."""
    start = file.read(_START)
    for magic, decompress in _COMPRESSIONS.items():
        if re.match(magic, start):
            file = decompress(_Replay(start, file))
            start = file.read(_START)
            break
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise ValueError(f"It is {what}.")
    return start, io.BufferedReader(_Replay(start, file))


def text_lines(start: bytes, content: io.BufferedReader, encoding: str | None) -> Iterator[Line]:
    """Bytes that do not decode stay in their line, for `encoding_problem` to find."""
    encoding = _marked_encoding(start) or encoding or "utf-8"
    number = 0
    with io.TextIOWrapper(content, encoding, errors="surrogateescape") as text:
        try:
            while line := text.readline(MAX_LINE + 1):
                number += 1
                if len(line) > MAX_LINE:
                    raise ValueError(f"Line {number} is over the limit of {MAX_LINE:,} characters.")
                yield number, line
        except UnicodeError:
            raise ValueError(
                f"The text after line {number} is not valid {encoding}. It is cut short, or it "
                "needs another stream.encoding=NAME."
            ) from None


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that each Latin letter has.
    if re.match(rb"([^\0]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", start) else None


def encoding_problem(text: str) -> str | None:
    """None if all of `text` was decoded. A code page cannot be told for sure, so it is asked."""
    if text.isascii() or not (found := _UNDECODED.search(text)):
        return None
    raw = text.encode("utf-8", "surrogateescape")
    near = text[max(0, found.start() - 12) : found.end() + 12].strip()
    western = near.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return (
        "it has bytes that do not fit the encoding (UTF-8 unless given). If "
        f"{western!r} looks right, set stream.encoding=cp1252; otherwise name the file's code page"
        f"{_other_code_page(raw)}"
    )


def _other_code_page(raw: bytes) -> str:
    if sum(byte > 127 for byte in raw) < 4:  # Too little to go on.
        return ""
    from charset_normalizer import from_bytes

    common = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "big5"]
    best = from_bytes(raw[:1000], cp_isolation=common).best()
    return "" if best is None else f" (perhaps {best.encoding})"
