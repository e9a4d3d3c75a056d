"""How large a data file may be."""

from evplat.errors import InputError

MOST_BYTES = 500_000_000
"""For a file, and for what it holds once unzipped."""
MOST_CELLS = 100_000_000
MOST_COLUMNS = 20_000
MOST_XML_INTERVALS = 5_000_000
"""One point can stand for any number of intervals, so a document's size does not limit them."""
MOST_XML_DEPTH = 30


def refuse_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"holds more than {MOST_BYTES // 10**6} MB, the limit for one file. "
            "Split it, or keep fewer columns"
        )


def refuse_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(f"spans more than {MOST_CELLS:,} cells, the limit for one table")
