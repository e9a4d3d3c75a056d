"""The result tables: their columns, and their storage while a run adds to them."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evplat.errors import ProductError
from evplat.products.base import Product
from evplat.products.catalogue import PRODUCTS
from evplat.results.folder import ScratchFolder

# A column is a float unless marked: t is a time, s is text, i an integer, b a flag.
COLUMNS = {
    "prices": "time:t bus:s day_ahead real_time",
    "schedule": "time:t aggregator:s awarded_mw metered_mw price charge_mw discharge_mw cut_mw "
    "lost_drivers_mw demand_response_mw base_load_kw plugged:i soc_p10 soc_p50 soc_p90",
    "ledger": "day:s payer:s payee:s account:s amount",
    "sessions": "aggregator:s session:i arrival:t departure:t need_kwh charged_kwh discharged_kwh "
    "unserved_kwh cost owner_bill satisfaction node:s phases:s circuit:s",
    "declarations": "aggregator:s session:i predicted:b declared_departure:t declared_kwh "
    "early_minutes unserved_early_kwh",
    "days": "day:s aggregator:s profit planned_need_mwh needed_mwh awarded_mwh charged_mwh "
    "discharged_mwh unserved_mwh cut_mwh peak_mw sessions:i sessions_short:i sessions_lost:i "
    "orders:i satisfaction flattening overfill_bills withheld_saving",
    "trips": "aggregator:s vehicle:s trip:s start:t end:t km kwh start_soc end_soc missing_kwh "
    "failed:b",
    "charging": "aggregator:s vehicle:s start:t end:t kw start_soc end_soc",
    "diagnostics": "day:s aggregator:s name:s value",
    "rounds": "time:t round:i aggregator:s awarded_mw price",
    "clearings": "day:s round:i generation_mwh generation_cost generators_income shed_mwh",
    "system": "time:t base_load_mw generation_mw generation_cost curtailed_mw carbon_t",
    "generators": "time:t generator:s day_ahead_mw output_mw curtailed_mw carbon_t on:b",
    "storage": "time:t storage:s day_ahead_mw charge_mw discharge_mw level_mwh",
    "links": "time:t link:s day_ahead_mw flow_mw",
    "branches": "branch:s from_bus:s to_bus:s rating_mw",
    "congestion": "time:t market:s branch:s flow_mw shadow_price",
    "shedding": "time:t market:s bus:s shed_mw cause:s",
    "reserve_auction": "time:t direction:s requirement_mw price generators_mw shortfall_mw",
    "feeders": "time:t feeder:s model:s converged:b base_converged:b intake_kw losses_kw min_vm_pu "
    "max_vm_pu max_loading_percent violations:i base_intake_kw base_losses_kw base_min_vm_pu "
    "base_violations:i added_violations:i",
    "voltages": "time:t feeder:s node:s phase:s vm_pu base_vm_pu",
    "loadings": "time:t feeder:s element:s loading_percent base_loading_percent",
    "feeder_nodes": "feeder:s node:s phase:s x y min_vm_pu max_vm_pu base_min_vm_pu base_max_vm_pu",
    "feeder_elements": "feeder:s element:s from_node:s to_node:s max_loading_percent "
    "base_max_loading_percent",
    "violations": "time:t feeder:s kind:s element:s phase:s value base_value limit added:b",
}
for _product in PRODUCTS:
    COLUMNS |= _product.tables

LATER_COLUMNS: dict[str, str] = {
    "days": "overfill_bills withheld_saving",
    "paper": "missed_bid_mwh",
    "peaks": "billed_kw",
    "sessions": "node phases circuit",
    "system": "curtailed_mw carbon_t",
}
"""By table, the columns that older folders lack. Any other that is missing is damage."""

_COLUMN_LIST = r"(\w+(:[tsib])?\s+)+"
_TYPES = {"": pa.float64(), "s": pa.string(), "i": pa.int64(), "b": pa.bool_()}
_NUMPY_TYPES = {pa.float64(): np.float64, pa.bool_(): np.bool_}
_MUTABLE = np.ndarray, list
_SEQUENCES = np.ndarray, list, tuple
_MOST_ROWS_WAITING = 5_000
_MOST_ROWS_IN_MEMORY = 50_000
# A piece of a few rows takes several times their size.
_MOST_PIECES = 50

_Rows: TypeAlias = tuple[int, list[Any]]
"""A count of rows, and for each column its values or one value for all."""


def plugins_tables(products: Iterable[type[Product]]) -> dict[str, str]:
    """The columns of the tables that plugins' products add."""
    tables: dict[str, str] = {}
    for product in (one for one in products if one not in PRODUCTS):
        for name, columns in product.tables.items():
            if name in COLUMNS or name in tables:
                raise ProductError(f"product {product.name}: the table name '{name}' is taken")
            if not is_table(name, columns):
                raise ProductError(
                    f"product {product.name}: write the table '{name}' in lower-case letters, "
                    'digits and underscores, and its columns like "time:t aggregator:s mwh"'
                )
            tables[name] = columns
    return tables


def is_table(name: object, columns: object) -> bool:
    """Whether a plugin's table is well formed. Its name becomes a file's."""
    if not (isinstance(name, str) and isinstance(columns, str)):
        return False
    return bool(re.fullmatch(r"[a-z0-9_]+", name) and re.fullmatch(_COLUMN_LIST, f"{columns} "))


def _schema(described: str, zone: str) -> pa.Schema:
    columns = (column.partition(":") for column in described.split())
    return pa.schema(
        [(key, _TYPES.get(kind, pa.timestamp("ms", zone))) for key, _, kind in columns]
    )


def conformed(rows: pa.Table, columns: pa.Schema, table: str) -> pa.Table:
    """A saved table in today's columns. Those added since it was saved are left empty."""
    later = LATER_COLUMNS.get(table, "").split()
    arrays = [
        pa.nulls(len(rows), field.type)
        if field.name in later and field.name not in rows.column_names
        else rows[field.name]
        for field in columns
    ]
    return pa.Table.from_arrays(arrays, schema=columns)


class Tables:
    """A run's result tables. Rows spill to a temporary folder, so memory stays bounded."""

    def __init__(self, zone: str, extra: Mapping[str, str] | None = None) -> None:
        self.zone = zone
        self.extra = dict(extra or {})
        """The columns of plugins' tables."""
        self.schemas = {name: _schema(one, zone) for name, one in (COLUMNS | self.extra).items()}
        self._names = {name: columns.names for name, columns in self.schemas.items()}
        self._recent: dict[str, list[pa.Table]] = {name: [] for name in self.schemas}
        self._files: dict[str, list[Path]] = {name: [] for name in self.schemas}
        self.waiting: dict[str, list[_Rows]] = {name: [] for name in self.schemas}
        """The rows that are in no batch yet."""
        self._folder: ScratchFolder | None = None
        self.on_append: Callable[[str, pa.Table], None] | None = None
        """Is told of each batch. Those and the `waiting` rows make up the tables."""

    def add(self, table: str, /, **columns: Any) -> None:
        """Add rows. A single value is repeated; times are seconds since 1970."""
        lengths = [len(one) for one in columns.values() if isinstance(one, _SEQUENCES)]
        count = min(lengths, default=1 if columns else 0)
        if not count:
            return
        waiting, pieces = self.waiting[table], [columns[name] for name in self._names[table]]
        total = count + sum(earlier for earlier, _ in waiting)
        if len(waiting) < _MOST_PIECES and total <= _MOST_ROWS_WAITING:
            copies = [one.copy() if isinstance(one, _MUTABLE) else one for one in pieces]
            waiting.append((count, copies))
        else:
            waiting.append((count, pieces))
            self._convert(table)

    def _convert(self, table: str) -> None:
        """Convert the waiting rows to Arrow in one batch, which costs no more than one row."""
        if not self.waiting[table]:
            return
        counts, rows = zip(*self.waiting[table], strict=True)
        columns = zip(zip(*rows, strict=True), self.schemas[table].types, strict=True)
        arrays = [_array(pieces, counts, kind) for pieces, kind in columns]
        self.waiting[table].clear()
        self.append(table, pa.Table.from_arrays(arrays, schema=self.schemas[table]))

    def add_all(self, tables: Mapping[str, Mapping[str, Any]]) -> None:
        for table, columns in tables.items():
            self.add(table, **columns)

    def append(self, table: str, rows: pa.Table) -> None:
        if self.on_append:
            self.on_append(table, rows)
        self._recent[table].append(rows)
        if sum(map(len, self._recent[table])) > _MOST_ROWS_IN_MEMORY:
            if self._folder is None:
                self._folder = ScratchFolder(Path(tempfile.gettempdir()), "evplat-rows-")
            path = self._folder.path / f"{table}-{len(self._files[table])}.parquet"
            recent = pa.concat_tables(self._recent[table])
            pq.write_table(recent, path, compression="none", use_dictionary=False)
            self._files[table].append(path)
            self._recent[table] = []
        elif len(self._recent[table]) > _MOST_PIECES:
            self._recent[table] = [pa.concat_tables(self._recent[table]).combine_chunks()]

    def is_empty(self, table: str) -> bool:
        return not (self._files[table] or any(map(len, self._recent[table])) or self.waiting[table])

    def parts(self, table: str) -> Iterator[pa.Table]:
        """The table in pieces; at least one, which may be empty."""
        self._convert(table)
        yield from map(pq.read_table, self._files[table])
        yield pa.concat_tables([self.schemas[table].empty_table(), *self._recent[table]])

    def frame(self, table: str) -> pd.DataFrame:
        return pa.concat_tables(self.parts(table)).to_pandas(coerce_temporal_nanoseconds=True)


def _array(pieces: Sequence[Any], counts: Sequence[int], kind: pa.DataType) -> pa.Array:
    """One column. Each piece is its count of values, or one value for all of them."""
    sized = list(zip(pieces, counts, strict=True))
    if kind == pa.string():
        if all(isinstance(piece, str) for piece in pieces):
            return pa.array(pieces, kind).take(np.repeat(np.arange(len(pieces)), counts))
        texts = ([piece] * count if isinstance(piece, str) else piece for piece, count in sized)
        return pa.array(list(chain.from_iterable(texts)), kind)
    values: np.ndarray = np.empty(sum(counts), _NUMPY_TYPES.get(kind, np.int64))
    first = 0
    for piece, count in sized:
        values[first : first + count] = piece
        first += count
    if pa.types.is_timestamp(kind):
        values *= 1000
    elif kind == pa.float64():
        values += 0.0  # which turns a negative zero into a plain one
    return pa.array(values, kind)
