"""The files that a case refers to."""

import os
import re
from pathlib import Path

from evplat.case.base import Key, walk
from evplat.case.schema import Case
from evplat.readers.text import decode

_DSS_REFERENCE = re.compile(
    r"""(?im)(?:^\s*(?:redirect|compile|buscoords)\s+(?:file\s*=\s*)?|file\s*=\s*)"""
    r"""(?:["'(\[]([^"')\]]+)|([^\s)\],]+))"""
)


def file_keys(case: Case) -> dict[Key, Path]:
    """Each key that holds a path, with that path. A strategy's option counts if it names a file."""
    found = {}
    for key, value in walk(case):
        if not isinstance(value, str):
            continue
        path = Path(value.rpartition(":")[0] if key[-1] == "strategy" else value)
        if key[2:3] == ("options",):
            path = (case.path.parent if case.path else Path()) / value
            if os.path.isfile(path):  # noqa: PTH113 (any text may stand here, and this never raises)
                found[key] = path.resolve()
        elif (key[-1] in ("source", "strategy") or key[-2:-1] == ("file",)) and path.is_absolute():
            found[key] = path
    return found


def input_files(case: Case) -> list[Path]:
    """Every file that a run reads, folders' contents and OpenDSS scripts' own files included."""
    files: set[Path] = set()
    for path in file_keys(case).values():
        if path.is_dir():
            files.update(path.glob("*.csv"))
        else:
            files.update(dss_files(path) if path.suffix.lower() == ".dss" else [path])
    return sorted(files)


def dss_files(script: Path, seen: set[Path] | None = None) -> set[Path]:
    """A script and the files that it names, as far as they exist."""
    seen = seen if seen is not None else set()
    seen.add(script)
    for found in _DSS_REFERENCE.finditer(decode(script.read_bytes())[0]):
        path = beside(script, found[1] or found[2])
        if path.is_file() and path not in seen:
            seen.add(path)
            if re.match(r"(?i)\s*(redirect|compile)", found[0]):
                dss_files(path, seen)
    return seen


def beside(script: Path, name: str) -> Path:
    """A file named in a script written on Windows, where letter case does not matter."""
    path = script.parent
    for part in Path(name.strip().replace("\\", "/")).parts:
        same = (
            [one for one in path.iterdir() if one.name.lower() == part.lower()]
            if path.is_dir()
            else []
        )
        path = path / part if (path / part).exists() or not same else same[0]
    return path.resolve()
