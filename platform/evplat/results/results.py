"""A run's results, in memory and as a folder."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evplat.errors import InputError, suggest
from evplat.products.base import ProductReport
from evplat.results.csv import read_csv, write_csv
from evplat.results.folder import plain, publishing, write_json
from evplat.results.tables import COLUMNS, Tables, conformed, is_table

FORMAT = 1
_ALWAYS_WRITTEN = ("prices", "schedule", "ledger", "voltages", "sessions")


def _file_name(table: str) -> str:
    return f"{table}.parquet" if table == "sessions" else f"{table}.csv"


FILES = ("summary.json", "run.json", "report.html", *map(_file_name, COLUMNS))


class _Table:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, results: "Results", owner: type) -> pd.DataFrame:
        return self if results is None else results.table(self._name)


class Results:
    """`summary` and `record` are `summary.json` and `run.json`. Tables are pandas DataFrames."""

    prices = _Table()
    schedule = _Table()
    ledger = _Table()
    sessions = _Table()
    declarations = _Table()
    trips = _Table()
    charging = _Table()
    days = _Table()
    diagnostics = _Table()
    voltages = _Table()

    def __init__(self, summary: dict[str, Any], record: dict[str, Any], tables: Tables) -> None:
        self.summary = summary
        self.record = record
        self._tables = tables
        self.product_reports: list[ProductReport] = []
        """The sections that products add to the report. A loaded folder has none."""

    def table(self, name: str) -> pd.DataFrame:
        """Any table by its file's name, such as `shedding`; empty if the run had no such rows."""
        if name not in (known := self._tables.schemas):
            raise InputError(f"there is no table '{name}'. {suggest(name, known, most=30)}")
        return self._tables.frame(name)

    @property
    def aggregators(self) -> pd.DataFrame:
        """The summary's figures, one row an aggregator."""
        rows = {
            name: {
                key: value for key, value in figures.items() if not isinstance(value, dict | list)
            }
            for name, figures in self.summary["aggregators"].items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("aggregator")

    def save(self, folder: str | Path) -> None:
        """Write the result files and `report.html`. Earlier results there move to `earlier/`."""
        from evplat.report.run import write_run_report

        with publishing(Path(folder), last="summary.json") as stage:
            self.write_data(stage)
            write_run_report(self, stage / "report.html")

    def write_data(self, folder: Path) -> None:
        """Write the data files into an empty folder."""
        written = [
            name
            for name in self._tables.schemas
            if name in _ALWAYS_WRITTEN or not self._tables.is_empty(name)
        ]
        for name in written:
            path, parts = folder / _file_name(name), self._tables.parts(name)
            if name == "sessions":
                columns = self._tables.schemas[name]
                texts = [one.name for one in columns if one.type == pa.string()]
                with pq.ParquetWriter(path, columns, use_dictionary=texts) as writer:
                    for part in parts:
                        writer.write_table(part)
            else:
                write_csv((part.to_pandas() for part in parts), path)
        extra = {"product_tables": self._tables.extra} if self._tables.extra else {}
        write_json(self.record | {"tables": written} | extra, folder / "run.json")
        write_json(self.summary, folder / "summary.json")


def read_summary(path: Path) -> dict[str, Any]:
    """Read the JSON file that marks a result folder as complete, and check its format."""
    summary: dict[str, Any] = json.loads(path.read_bytes())
    if summary["format"] > FORMAT:
        raise InputError(f"{path.parent} was written by a newer evplat. Upgrade to open it")
    return summary


def load_run(folder: Path) -> Results:
    try:
        summary = read_summary(folder / "summary.json")
        record = json.loads((folder / "run.json").read_bytes())
        extra = dict(record.pop("product_tables", {}))
        if not all(is_table(*one) for one in extra.items()):
            raise ValueError("run.json describes a table wrongly")
        tables = Tables(record["case"]["time"]["timezone"], extra)
        for name in record.pop("tables"):
            path, columns = folder / _file_name(name), tables.schemas[name]
            rows = pq.read_table(path) if name == "sessions" else read_csv(path, columns)
            tables.append(name, conformed(rows, columns, name))
    except FileNotFoundError as error:
        raise InputError(
            f"{folder} is not a complete result folder: {error.filename or error} is missing"
        ) from None
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(f"{folder} holds a damaged result file: {error}") from None
    return Results(plain(summary), record, tables)
