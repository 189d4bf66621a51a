"""Which source this process runs. Modules load on first use, so it is known only while the files stay as they were."""

import hashlib
from functools import cache
from pathlib import Path


def _stamps() -> dict[Path, tuple[int, ...]]:
    found = ((path, path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return {path: (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns) for path, status in found}


_AT_IMPORT = _stamps()


@cache
def _digest() -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _AT_IMPORT)).digest()


def source_digest() -> bytes | None:
    """None if a file has changed since swjax was imported."""
    try:
        digest = _digest()
        return digest if _stamps() == _AT_IMPORT else None
    except OSError:
        return None
