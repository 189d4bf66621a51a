"""From the bytes of a text file to its characters."""

import codecs

from ...support.errors import SwjaxError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def decode(content: bytes, encoding: str | None, errors: str = "strict") -> tuple[str, str | None]:
    """The text, and the name of the code page if it had to be guessed."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        return content.decode(known or "utf-8", errors if known else "strict"), None
    except UnicodeError as error:
        if known:
            raise SwjaxError(
                f"The file is not valid {known} ({error}). It is damaged, or needs another encoding=."
            ) from error
    # Digits and separators are the same in every code page. Valid UTF-8 is kept, so that a name has one
    # spelling in a file joined from two sources.
    return content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), "Windows-1252"


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) // 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
