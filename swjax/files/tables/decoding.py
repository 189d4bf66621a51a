"""From the bytes of a text file to its characters."""

from charset_normalizer import from_bytes

from ...support.errors import SwjaxError

# Latin-1 takes the five bytes that Windows-1252 lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# A table is not prose, and its look misleads the library. With these, only the mark and validity decide.
_NO_LOOK = {"steps": 1, "chunk_size": 1, "threshold": 10, "preemptive_behaviour": False}


def decode(content: bytes, encoding: str | None, errors: str = "strict") -> tuple[str, str | None]:
    """The text, and the name of the code page if it had to be guessed."""
    if encoding:
        try:
            return content.decode(encoding, errors), None
        except UnicodeError as error:
            raise SwjaxError(
                f"The file is not valid {encoding} ({error}). It is damaged, or needs another encoding=."
            ) from error
    match = from_bytes(content, cp_isolation=_ENCODINGS, **_NO_LOOK)[0]  # type: ignore[arg-type]
    return str(match), None if match.encoding.startswith("utf") else "Windows-1252"
