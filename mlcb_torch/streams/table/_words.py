"""The words of a free text. How it is split is part of the export's format."""

import re
import unicodedata

_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"  # Thai, Japanese and Chinese.
_WORD = re.compile(rf"[{_UNSPACED}]|(?:[^\W_{_UNSPACED}]|[\u0900-\u0dff])+")


def words(text: str) -> list[str]:
    """Runs of letters and digits, case-folded. In a script without spaces, each sign is a word."""
    return _WORD.findall(unicodedata.normalize("NFC", text).casefold())
