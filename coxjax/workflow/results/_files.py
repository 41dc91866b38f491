"""Files that are replaced whole or not at all, and that show any later damage.

A sealed file ends with a mark and the SHA-256 of all that comes before. Readers of HDF5 and of ZIP
pass over those bytes, and checking them first keeps damaged contents away from any parser.
"""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_MARK = b"coxjax-sha256:"
_SEAL_BYTES = len(_MARK) + 64
PARTIAL = ".partial"


def _seal(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, 2**20):
        digest.update(file.read(min(2**20, length - start)))
    return _MARK + digest.hexdigest().encode()


def is_intact(path: Path) -> bool:
    """Say whether a file is as `replacing` sealed it."""
    with path.open("rb") as file:
        length = file.seek(0, os.SEEK_END) - _SEAL_BYTES
        return length >= 0 and _seal(file, length) == file.read()


@contextlib.contextmanager
def replacing(path: Path, *, sealed: bool = True) -> Iterator[Path]:
    """Yield a name to write to; when that has gone well, put the file in the place of `path`."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        yield partial
        with partial.open("r+b") as file:
            if sealed:
                file.write(_seal(file, file.seek(0, os.SEEK_END)))
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
