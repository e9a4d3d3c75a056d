"""Finding a table's header among title rows, and comparing columns' names."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import pandas as pd

HEAD_ROWS = 200

_DATE = re.compile(
    r"(?i)\s*([^\W\d]{2,10}\.?,? )?(\d{1,4}[-/. ]+(\d{1,2}|[^\W\d]{3,10})[-/., ]+\d{2,4}"
    r"|\d{4}[-/.]\d\d?[-/.]\d|[^\W\d]{3,10}\.? \d\d?,? \d{4}|(19|20)\d{6}|1\d{9}(\d{3})?\s*$)"
)
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d\s*")
_UNIT = re.compile(r"(?i)\s*([\[(].*[\])]|(\S{1,5} ?/ ?)?[km]?wh?|utc|cet)\s*")


@dataclass(frozen=True)
class Sheet:
    """One table of a file. A column is text, or floats where the file types it as numbers."""

    name: str
    frame: pd.DataFrame
    titles: list[str]
    form: str
    separator: str = ""


def has_date(row: list[str]) -> bool:
    return any(_DATE.match(cell) for cell in row)


def find_header(rows: list[list[str]]) -> tuple[list[str], list[str], int]:
    """The title lines, the columns' names, and the row at which the data starts."""
    filled = [(at, row) for at, row in enumerate(rows) if any(cell.strip() for cell in row)]
    dated = [has_date(row) for _, row in filled]
    # A title may hold a date too, but data goes on holding them.
    start = next((at for at in range(len(filled)) if all(dated[at : at + 4])), len(filled))
    named = [
        (at, row)
        for (at, row), is_dated in zip(filled[:start], dated, strict=False)
        if not is_dated
        and not _is_units(row)
        and not all(_NUMBER.fullmatch(cell) for cell in row if cell.strip())
    ]
    width = max((len(row) for _, row in filled[start : start + 1]), default=0)
    if not named:
        return [], [str(at + 1) for at in range(width or len(filled[0][1]) if filled else 0)], 0

    def merit(candidate: tuple[int, list[str]]) -> tuple[int, int]:
        words = sum(bool(cell.strip()) and not _NUMBER.fullmatch(cell) for cell in candidate[1])
        return words, candidate[0] if start < len(filled) else -candidate[0]

    at, names = max(named, key=merit)
    titles = [" ".join(row).strip() for row in rows[:at]]
    if at + 1 < len(rows) and _is_units(rows[at + 1]):
        at += 1
        names = [
            f"{name} {unit}"
            for name, unit in zip(names, [*rows[at], *[""] * len(names)], strict=False)
        ]
    seen: Counter[str] = Counter()
    unique = []
    for place, name in enumerate(names, 1):
        name = " ".join(name.split()) or str(place)
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return titles, unique, at + 1


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return bool(cells) and all(_UNIT.fullmatch(cell) for cell in cells)


def words(name: str) -> str:
    """A name as lower-case words without accents: `kWhDelivered` is `kwh delivered`."""
    name = re.sub(r"(?i)(?<=[km])wh", "wh", re.sub(r"(?<=[km])W", "w", name.replace("MW", "Mw")))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.findall(r"[^\W_]+", unaccented(name.casefold())))


def unaccented(text: str) -> str:
    return "".join(
        letter
        for letter in unicodedata.normalize("NFKD", text)
        if not unicodedata.combining(letter)
    )


def squashed(name: str) -> str:
    """A name without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unaccented(name.casefold()))
