"""A saved state as one file, which is replaced in one step and carries its own checksum."""

import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from evplat.saving.classes import StateError
from evplat.saving.codec import Encoded

_FIRST_LINE = b"evplat state\n"
_CHECK_BYTES = 4


def write_state(path: Path, header: dict[str, Any], encoded: Encoded) -> None:
    """A line of JSON, the tree, each array's memory, and a CRC-32 of all that."""
    sizes = [len(encoded.tree), *map(len, encoded.memory)]
    start = _FIRST_LINE + json.dumps(header | {"sizes": sizes}).encode() + b"\n"
    pieces: list[Any] = [start, encoded.tree, *encoded.memory]
    partial, check = path.with_name(f".{path.name}.partial"), 0
    try:
        with partial.open("wb") as file:
            for piece in pieces:
                file.write(piece)
                check = zlib.crc32(piece, check)
            file.write(check.to_bytes(_CHECK_BYTES))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def is_state(path: Path) -> bool:
    """Whether a file starts as a saved state does, though it may be damaged."""
    with path.open("rb") as file:
        return _FIRST_LINE.startswith(file.read(len(_FIRST_LINE)))


def read_state(path: Path) -> tuple[dict[str, Any], Encoded]:
    """The header and the encoded value. Raises StateError if the file is damaged."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size - _CHECK_BYTES
            if size < len(_FIRST_LINE) or crc_of(file, size) != int.from_bytes(file.read()):
                raise StateError("it is damaged")
            file.seek(len(_FIRST_LINE))
            header = json.loads(file.readline())
            tree, *memory = _pieces(file, header.pop("sizes"))
        return header, Encoded(tree.tobytes(), memory)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, MemoryError) as error:
        raise StateError(f"it cannot be read ({error})") from None


def crc_of(file: BinaryIO, size: int) -> int | None:
    """Of a file's next so many bytes. None if it has fewer."""
    check = 0
    while size > 0:
        if not (piece := file.read(min(size, 1 << 20))):
            return None
        check, size = zlib.crc32(piece, check), size - len(piece)
    return check


def _pieces(file: Any, sizes: list[int]) -> Iterator[np.ndarray]:
    for size in sizes:
        piece = np.empty(size, np.uint8)
        if file.readinto(piece) != size:
            raise StateError("it is cut short")
        yield piece
