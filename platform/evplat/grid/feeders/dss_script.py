"""A user's `.dss` file as a list of commands that only describe a circuit.

A script could also write files, start programs and load libraries. Commands that report are
skipped, and anything else that does not describe the circuit is refused.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from evplat.case.references import beside
from evplat.errors import InputError
from evplat.readers.text import decode

_DESCRIBING = (
    "new", "edit", "more", "set", "calcvoltagebases", "solve", "batchedit", "open", "close",
    "enable", "disable", "select", "setkvbase", "makebuslist", "var", "clear", "clearall",
    "reprocessbuses", "setloadandgenkv",
)  # fmt: skip
_REPORTING = (
    "show", "plot", "export", "save", "dump", "visualize", "summary", "buscoords", "latlongcoords",
    "setbusxy", "addbusmarker", "clearbusmarkers", "interpolate", "sample", "totals", "uuids",
)  # fmt: skip
_UNSAFE = re.compile(
    r"(?i)(?<![\w%])(userm\w*|shaftm\w*|dynad\w*|debug\w*|datap\w*|editor|demand\w*|recorder|trace\w*|log|querylog)"
    r"\s*=|action\s*=\s*\W?[ds]"
)
_DEEPEST = 20


@dataclass(frozen=True)
class Command:
    text: str
    place: str = ""
    folder: Path | None = None


def read_script(path: Path, depth: int = 0) -> Iterator[Command]:
    if depth > _DEEPEST:
        raise InputError(f"{path.name} redirects to itself")
    text = decode(path.read_bytes())[0]
    text = re.sub(r"(?ms)^\s*/\*.*?\*/[^\n]*", lambda block: "\n" * block[0].count("\n"), text)
    for number, line in enumerate(text.splitlines(), 1):
        line, place = re.split(r"!|(?<![:\w])//", line)[0].strip(), f"{path.name}, line {number}"
        if not line:
            continue
        word, _, rest = re.sub(r"\s+", " ", line, count=1).partition(" ")
        word = word.lower()
        if _is(word, ("redirect", "compile")):
            target = beside(path, re.sub(r"(?i)^file\s*=\s*", "", rest).strip("\"'()[] "))
            if not target.is_file():
                raise InputError(f"{place}: there is no file {target}")
            yield from read_script(target, depth + 1)
        elif _is(word, _REPORTING) or (word == "solve" and re.search(r"(?i)mode\s*=", rest)):
            continue
        elif unsafe := _UNSAFE.search(line):
            raise InputError(f"{place}: '{unsafe[0]}' would load code or write files. Remove it")
        elif (
            _is(word, _DESCRIBING)
            or word == "m"
            or word[0] == "~"
            or re.match(r"[\w-]+\.\S+\s*=", line)
        ):
            yield Command(re.sub(r"^~", "more ", line), place, path.parent)
        else:
            raise InputError(f"{place}: the command '{word}' is not supported. Remove it")


def _is(word: str, commands: tuple[str, ...]) -> bool:
    """OpenDSS accepts abbreviations; short ones could mean something else."""
    return any(
        word == command or (len(word) >= 5 and command.startswith(word)) for command in commands
    )
