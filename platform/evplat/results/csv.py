"""CSV files that are safe to open in a spreadsheet, and read back as they were."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

# A spreadsheet would take these for formulas. A leading apostrophe keeps them text.
_FORMULA = re.compile(r"^(?='*\s*[=+\-@\t\r])")
_ESCAPED = r"^'(?='*\s*[=+\-@\t\r])"


def write_csv(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Write a table that comes in pieces. Times are ISO 8601 with their offset."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(frames):
            columns = [_as_text(frame.iloc[:, at]) for at in range(frame.shape[1])]
            if index == 0:
                file.write(",".join(_cell(str(name)) for name in frame.columns) + "\n")
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def read_csv(path: Path, schema: pa.Schema) -> pa.Table:
    options = pyarrow.csv.ConvertOptions(column_types=schema, strings_can_be_null=False)
    table = pyarrow.csv.read_csv(
        path,
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=options,
    )
    columns = [
        pa.array(_unescaped(column.to_pandas()), column.type)
        if column.type == pa.string()
        else column
        for column in table.columns
    ]
    return pa.Table.from_arrays(columns, schema=table.schema)


def read_named(path: Path, text: Iterable[str]) -> pd.DataFrame:
    """A table without a schema. The columns in `text` stay text, whatever they look like."""
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    for name, column in table.items():
        if column.map(type).eq(str).all():
            table[name] = _unescaped(column)
    return table.set_axis(_unescaped(table.columns.to_series()).tolist(), axis=1)


def _unescaped(text: pd.Series) -> pd.Series:
    codes, values = pd.factorize(text)
    return pd.Series(
        np.array([re.sub(_ESCAPED, "", value) for value in values], object)[codes], text.index
    )


def _as_text(column: pd.Series) -> list[str]:
    if column.dtype.kind == "f":
        return ["" if value != value else repr(value) for value in column.tolist()]
    codes, values = pd.factorize(column)
    return list(np.array([*map(_cell, values.tolist()), ""], object)[codes])


def _cell(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.isoformat())
    text = _FORMULA.sub("'", value, count=1) if isinstance(value, str) else str(value)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
