"""MATPOWER's tables, from its `.m` and `.mat` files or from the bundled IEEE-30.

A `.m` file is read as data and never run. One that computes, as MATPOWER's distribution cases do
to convert their units, is refused: skipping the statement would misread the network.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.bundled_files import bundled
from evplat.errors import InputError
from evplat.readers.text import decode

# Columns of the tables, as MATPOWER numbers them from zero.
BUS, BUS_TYPE, LOAD_MW, LOAD_MVAR, SHUNT_MW, SHUNT_MVAR, KV = 0, 1, 2, 3, 4, 5, 9
GEN_STATUS, MAX_MW, MIN_MW = 7, 8, 9
FROM, TO, R, X, B, RATING, TAP, SHIFT, STATUS, MIN_ANGLE, MAX_ANGLE = (
    0,
    1,
    2,
    3,
    4,
    5,
    8,
    9,
    10,
    11,
    12,
)
POLYNOMIAL, PIECEWISE, ISOLATED = 2, 1, 4

_WIDTHS = {"bus": 10, "gen": 10, "branch": 11, "gencost": 4}
_LABELS = {
    "version",
    "baseMVA",
    "areas",
    "bus_name",
    "gentype",
    "genfuel",
    "gen_name",
    "branch_name",
}
_ASSIGNMENT = re.compile(
    r"\w+\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^']*'|[-+.\deE]+)\s*(?:;|$)", re.M
)


@dataclass(frozen=True)
class PowerTables:
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats


def read_m(path: Path) -> PowerTables:
    text, _ = decode(path.read_bytes())
    text = re.sub(
        r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text.replace("\r\n", "\n").replace("\r", "\n")
    )
    text = re.sub(r"('[^'\n]*')|%.*", lambda found: found[1] or "", text)
    text = re.sub(r"\.\.\..*\n", " ", text)
    fields = dict(_ASSIGNMENT.findall(text))
    rest = re.sub(
        r"(?m)^\s*(function\b.*|end\s*;?|return\s*;?)$", "", _ASSIGNMENT.sub("", text)
    ).strip()
    if rest and "bus" in fields:
        raise InputError(
            f"this file computes something ('{rest.splitlines()[0][:60]}'), and evplat does not "
            "run MATLAB code. Load it in MATPOWER and write it out with savecase"
        )
    return _tables({name: _matrix(name, value) for name, value in fields.items()})


def read_mat(path: Path) -> PowerTables:
    from scipy.io import loadmat

    try:
        content = loadmat(path, simplify_cells=True)
    except Exception as error:
        raise InputError(f"this is not a MATLAB file of version 7 or earlier ({error})") from None
    case = next(
        (one for one in content.values() if isinstance(one, dict) and "bus" in one), content
    )
    wanted = {*_WIDTHS, "baseMVA", "dcline", "A", "N"}
    return _tables(
        {name: np.atleast_2d(np.real(case[name])).astype(float) for name in wanted & set(case)}
    )


def read_ieee30() -> PowerTables:
    def table(name: str, width: int, columns: list[int]) -> Floats:
        frame = pd.read_csv(bundled("networks") / "ieee30" / f"{name}.csv")
        values = np.zeros((len(frame), width))
        values[:, columns] = frame.to_numpy()
        return values

    bus = table("buses", 10, [BUS, LOAD_MW, LOAD_MVAR, SHUNT_MVAR, KV])
    branch = table("branches", 11, [FROM, TO, R, X, B, RATING])
    gen = table("generators", 17, [BUS, MIN_MW, MAX_MW, 16, 15, 14])
    gen[:, GEN_STATUS] = branch[:, STATUS] = 1
    gen[:, 10], gen[:, 13] = POLYNOMIAL, 3
    return PowerTables(100.0, bus, gen[:, :10], branch, gen[:, 10:])


def _matrix(name: str, value: str) -> Floats:
    if value[0] in "{'":
        return np.zeros((0, 0))
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", value.strip("[]"))]
    rows = [row for row in rows if row]
    if name != "gencost" and len({len(row) for row in rows}) > 1:
        raise InputError(f"the rows of mpc.{name} differ in length")
    width = max(map(len, rows), default=0)
    try:
        padded = [row + ["nan"] * (width - len(row)) for row in rows]
        return np.array(padded, dtype=float).reshape(len(rows), width)
    except ValueError as error:
        raise InputError(f"mpc.{name} holds something that is not a number: {error}") from None


def _tables(fields: dict[str, Floats]) -> PowerTables:
    for name in ["baseMVA", *_WIDTHS]:
        if name not in fields:
            raise InputError(f"there is no mpc.{name}. A market needs a MATPOWER case with costs")
    for name, values in fields.items():
        if name not in _LABELS and name not in _WIDTHS and values.size:
            raise InputError(f"mpc.{name} cannot be represented. Remove it to go on without it")
    for name, width in _WIDTHS.items():
        if not fields[name].size:
            fields[name] = np.zeros((0, width))
        if fields[name].shape[1] < width:
            raise InputError(f"mpc.{name} needs at least {width} columns")
        if name != "gen" and np.isnan(fields[name][:, :width]).any():
            raise InputError(f"mpc.{name} holds NaN")
    if len(fields["gencost"]) < len(fields["gen"]):
        raise InputError("mpc.gencost needs a row for each generator")
    return PowerTables(float(fields["baseMVA"].item()), *(fields[name] for name in _WIDTHS))
