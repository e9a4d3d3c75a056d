"""Writing a result folder so that it never looks complete too early, and nothing is lost."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from evplat.errors import InputError, listing

MANIFEST = ".evplat-files"
"""Lists the files that evplat wrote, so that they are told from the user's own."""


def check_destination(folder: Path, names: Collection[str]) -> None:
    """Refuse, before any work, a folder that cannot be written or where `names` are the user's."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. --out needs a folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} cannot be written. Choose another --out")
    if foreign := sorted(
        name for name in set(names) - set(_own_files(folder)) if (folder / name).exists()
    ):
        raise InputError(
            f"{folder} holds {listing(foreign)}, which evplat did not write and would replace. "
            "Choose another --out"
        )


@contextmanager
def publishing(folder: Path, last: str) -> Iterator[Path]:
    """Give a hidden folder to write into, then move its files into place.

    Earlier results move to `earlier/N`. The file `last` marks a folder as complete: the old one
    leaves first and the new one arrives last.
    """
    created = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        try:
            yield stage
            names = sorted(
                (path.name for path in stage.iterdir()), key=lambda name: (name == last, name)
            )
            check_destination(folder, names)
            _set_aside(folder)
            (folder / MANIFEST).write_text("\n".join(names), encoding="utf-8")
            for name in names:
                (stage / name).rename(folder / name)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            if created and not any(folder.iterdir()):
                folder.rmdir()
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from None


def write_json(content: Any, path: Path) -> None:
    path.write_text(
        json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n", encoding="utf-8"
    )


def plain(value: Any) -> Any:
    """Python's own types, with None for a number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _own_files(folder: Path) -> list[str]:
    manifest = folder / MANIFEST
    names = manifest.read_text(encoding="utf-8").splitlines() if manifest.is_file() else []
    return [
        name
        for name in names
        if name and Path(name).name == name != ".." and (folder / name).exists()
    ]


def _set_aside(folder: Path) -> None:
    if names := _own_files(folder):
        archive = next(
            path for number in count(1) if not (path := folder / "earlier" / str(number)).exists()
        )
        archive.mkdir(parents=True)
        for name in [*reversed(names), MANIFEST]:
            (folder / name).rename(archive / name)
