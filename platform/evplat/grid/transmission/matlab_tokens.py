"""The text of a MATLAB file as tokens. A table of plain numbers is one token, for speed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats

# A quote straight after a value transposes it, and opens no string.
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_COMMENT = re.compile(rf"({_STRING})|[%#].*|(\.\.\..*\n?)")
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+)
    |(?P<table>\[[-+\d.eE\s,;InfNa]*+\])
    |(?P<text>{_STRING}|\{{(?:{_STRING}|[^{{}}'"])*+\}})
    |(?P<number>(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
    |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
    |(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[\s\S])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int
    spaced: bool
    """Whether a space comes before it, which separates elements inside brackets."""
    table: Floats | None = None


def without_comments(text: str) -> str:
    kept = []
    depth = 0
    for line in re.split(r"\r\n?|\n", text):
        depth += line.strip() == "%{"
        if not depth:
            kept.append(line)
        elif line.strip() == "%}":
            depth -= 1
    return _COMMENT.sub(lambda found: found[1] or " " * bool(found[2]), "\n".join(kept))


def tokens(text: str) -> Iterator[Token]:
    """Ends with a token of the kind `end of file`."""
    at = 0
    spaced = False
    while found := _TOKEN.match(text, at):
        kind, word = str(found.lastgroup), found[0]
        table = _plain_table(word) if kind == "table" else None
        if kind == "table" and table is None:
            kind, word = "symbol", "["
        if kind != "space":
            yield Token(kind, word, at, spaced, table)
        spaced = kind == "space"
        at += len(word)
    yield Token("end of file", "", at, spaced)


def _plain_table(text: str) -> Floats | None:
    """None if it holds arithmetic, or rows that differ in length."""
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", text[1:-1])]
    rows = [row for row in rows if row]
    try:
        return np.array(rows, dtype=float) if rows else np.zeros((0, 0))
    except ValueError:
        return None
