"""The files of a GTFS feed, read in pieces so that only the wanted rows take memory."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

import pandas as pd

from evplat.errors import InputError, listing

MOST_FEED_BYTES = 5_000_000_000
"""Unpacked, for all its files together."""
_ROWS_AT_ONCE = 250_000
_MARKS = "stop_times.txt", "trips.txt"


def is_feed(path: Path) -> bool:
    try:
        return any(PurePosixPath(name).name.lower() in _MARKS for name in _sizes(path))
    except (OSError, zipfile.BadZipFile):
        return False


def _sizes(path: Path) -> dict[str, int]:
    """The text files of a zip, or of a folder and of those directly in it."""
    if path.is_dir():
        files = [*path.glob("*.txt"), *path.glob("*/*.txt")]
        sizes = {one.relative_to(path).as_posix(): one.stat().st_size for one in files}
    else:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    return {name: size for name, size in sizes.items() if "__MACOSX" not in name}


class FeedFiles:
    """The text files of a feed in a zip or a folder, or in a subfolder of either."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path = path
        self._encoding = encoding or "utf-8-sig"
        sizes = _sizes(path)
        paths = {name: PurePosixPath(name) for name in sizes}
        folders = sorted({one.parent for one in paths.values() if one.name.lower() in _MARKS})
        if len(folders) > 1 and folders[0].name:
            raise InputError(f"holds several feeds: {listing(folders)}. Unpack it, and name one")
        own = [name for name in sizes if paths[name].parent == folders[0]]
        self._members = {paths[name].name.lower(): name for name in own if sizes[name]}
        if sum(sizes[name] for name in own) > MOST_FEED_BYTES:
            raise InputError(
                f"holds more than {MOST_FEED_BYTES // 10**9} GB once unpacked, the limit for a "
                "feed. Use the operator's own feed, or cut this one to its region"
            )

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def read(
        self,
        name: str,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        among: pd.Series | None = None,
    ) -> pd.DataFrame:
        """Columns of text. `among` keeps the rows whose first needed column has such a value.

        The index is the line in the file. A file that is absent has no rows.
        """
        columns = [*needed, *optional]
        parts = []
        for part in self._pieces(name, columns) if name in self else ():
            if missing := [column for column in needed if column not in part]:
                raise InputError(f"{name} has no column {missing[0]}, which GTFS requires")
            if among is not None:
                part = part[part[needed[0]].str.rstrip().isin(among)]
            parts.append(part.fillna("").apply(lambda column: column.str.strip()))
        if not parts:
            return pd.DataFrame(columns=columns, dtype=object)
        rows = pd.concat(parts).reindex(columns=columns, fill_value="")
        return rows.set_axis(rows.index + 2)

    def _pieces(self, name: str, columns: list[str]) -> Iterator[pd.DataFrame]:
        try:
            with self._opened(name) as file:
                for part in pd.read_csv(
                    file,
                    usecols=lambda column: column.strip().lower() in columns,
                    dtype=str,
                    keep_default_na=False,
                    index_col=False,
                    skipinitialspace=True,
                    encoding=self._encoding,
                    encoding_errors="replace",
                    chunksize=_ROWS_AT_ONCE,
                ):
                    yield part.rename(columns=lambda column: column.strip().lower())
        except pd.errors.EmptyDataError:
            return
        except LookupError:
            raise InputError(f"encoding: '{self._encoding}' is not known") from None
        except (
            OSError,
            ValueError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise InputError(f"{name} is damaged or encrypted: {error}") from None

    @contextmanager
    def _opened(self, name: str) -> Iterator[IO[bytes]]:
        if self._path.is_dir():
            with (self._path / self._members[name]).open("rb") as file:
                yield file
        else:
            with zipfile.ZipFile(self._path) as archive, archive.open(self._members[name]) as part:
                yield part


def refuse_lines(name: str, cells: pd.Series, wrong: pd.Series, expected: str) -> None:
    """Name the first cell of a column that cannot be read."""
    if wrong.any():
        line = cells.index[wrong.to_numpy(bool)][0]
        raise InputError(
            f"{name}, line {line}: {cells.name} is '{cells[line]}', but must be {expected}. "
            "Correct it, or leave out its route (keys: agency, routes)"
        )
