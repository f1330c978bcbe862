"""From a path or standard input to numbered lines: decompression and text encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mlcb_torch.streams.table._rows import MAX_LINE, Request, Warn

Line = tuple[int, str]

ZIP = b"PK\x03\x04"
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)
"""What a compressed file raises when it is cut short or corrupt."""

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNREADABLE = {
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in through zstdcat",
    rb"FEA1": "in the first version of Feather. Save it again with a newer pyarrow",
    rb"SQLite format": "a database. Export the table as CSV",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code. Save the table as Parquet",
    rb"(?i)\W{0,4}<(!doctype|html|\?xml|table[ >])": "a web page or XML. Save it as CSV",
    rb"version https://": "a pointer that Git LFS left in the table's place. Run git lfs pull",
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "big5"]
_ZIP_LITTER = re.compile(r"/$|^__MACOSX/|(^|/)\.")
# In a Western language these stand alone or in pairs among ASCII. In another script they run on.
_WESTERN_RUN = re.compile(r"[À-ÖØ-öø-ÿŠšŽžŒœ€£°µ²ºª¿¡«»‘’“”„–—…®™\xa0]{1,3}")
_FOREIGN_WORD = re.compile(r"\b[À-ÿ]{2,}\b")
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


def only_member(file: Any) -> Any:
    """The one file in a zip archive."""
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not _ZIP_LITTER.search(name)]
    if {"[Content_Types].xml", "mimetype", "Index/Document.iwa"} & {*names}:
        raise ValueError("It is a document of Numbers, Word or the like. Export the table as CSV.")
    if len(names) != 1:
        raise ValueError(
            f"It is a zip archive of {len(names)} files. Unpack it and give one, or the folder."
        )
    try:
        return archive.open(names[0])
    except RuntimeError:
        raise ValueError("It is an encrypted or unusual zip archive. Unpack it first.") from None


def unpacked(file: Any) -> tuple[bytes, io.BufferedReader]:
    """The first bytes of the content and all of it, decompressed if need be."""
    start = file.read(_START)
    for magic, decompress in _COMPRESSIONS.items():
        if re.match(magic, start):
            file = decompress(_Replay(start, file))
            start = file.read(_START)
            break
    for magic, what in _UNREADABLE.items():
        if re.match(magic, start):
            raise ValueError(f"It is {what}.")
    return start, io.BufferedReader(_Replay(start, file))


class TextLines:
    """Bytes that do not decode stay in their line, for `encoding_problem` to find.

    Unless the encoding is marked or given, a line that is not UTF-8 is read in the fallback
    encoding, or as Windows-1252 if it then looks Western, with a warning.

    Attributes:
        pieces: The lines, of which one over the limit is cut short.
    """

    def __init__(
        self, start: bytes, content: io.BufferedReader, request: Request, warn: Warn
    ) -> None:
        self._known = _marked_encoding(start) or request.file_format.encoding
        self._fallback, self._warn = request.fallback_encoding, warn
        self._text = io.TextIOWrapper(content, self._known or "utf-8", errors="surrogateescape")
        self._number, self._warned = 0, False
        self.pieces = enumerate(iter(lambda: self._read(self._text.readline, MAX_LINE), ""), 1)

    def rest(self, limit: int) -> str:
        """All that is unread, or more than `limit` characters of it."""
        return self._read(self._text.read, limit)

    @staticmethod
    def whole(pieces: Iterable[Line]) -> Iterator[Line]:
        for piece in pieces:
            if len(piece[1]) > MAX_LINE:
                raise ValueError(f"Line {piece[0]} is over the limit of {MAX_LINE:,} characters.")
            yield piece

    def _read(self, read: Callable[[int], str], limit: int) -> str:
        try:
            text = read(limit + 1)
        except UnicodeError:
            raise ValueError(
                f"The text after line {self._number} is not valid {self._text.encoding}. It is cut "
                "short, or it needs another `encoding=NAME`."
            ) from None
        self._number += 1
        if not self._known and not text.isascii() and (found := _UNDECODED.search(text)):
            text = _redecoded(text, self._fallback)
            if not self._warned and not _UNDECODED.search(text):
                self._warned, near = True, text[max(0, found.start() - 12) : found.end() + 12]
                line = self._number + text.count("\n", 0, found.start())
                self._warn(
                    f"Line {line} is not UTF-8, so such lines are read as "
                    f"{self._fallback or 'cp1252'}. If {near.strip()!r} looks wrong, name the "
                    "code page with `encoding=NAME`."
                )
        return text


def _redecoded(line: str, fallback: str | None) -> str:
    try:
        if fallback:
            return _raw(line).decode(fallback)
        runs = {run: _raw(run).decode("cp1252") for run in _UNDECODED.findall(line)}
    except UnicodeError:
        return line
    text = _UNDECODED.sub(lambda run: runs[run[0]], line)
    western = all(map(_WESTERN_RUN.fullmatch, runs.values())) and not _FOREIGN_WORD.search(text)
    return text if western else line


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
    from charset_normalizer import from_bytes

    raw = _raw(text[max(0, found.start() - 200) :][:1000])
    best = from_bytes(raw, cp_isolation=_CODE_PAGES).best()
    guess = "cp1252" if best is None else best.encoding
    reading = raw.decode(guess, "replace")
    first = next((index for index, letter in enumerate(reading) if not letter.isascii()), 0)
    near = reading[max(0, first - 8) : first + 16].strip()
    return (
        f"it does not fit the encoding (UTF-8 unless given). If {near!r} looks right, set "
        f"`encoding={guess}`; otherwise name the file's code page"
    )


def _raw(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
