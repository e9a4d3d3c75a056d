"""What many tests share: small cases, the command line, and the optional reference folder."""

import io
import subprocess
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import pytest

import evplat
from evplat.cli import main

ROOT = Path(__file__).parents[1]
CASES = ROOT / "cases"
SHARED = ROOT.parent / "shared"
PRICES = [62, 58, 60, 70, 88, 115, 142, 150, 128, 104, 86, 72]
PRICES += [55, 47, 42, 40, 45, 59, 84, 110, 118, 96, 78, 67]

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="../shared is not beside the checkout"
)


def small_case(*overrides, **keys):
    """One day of 20 vehicles, aggregator `a`, at historical prices. Keys use `__` for dots."""
    base = {
        "time": {"start": "2025-01-06 12:00"},
        "market": {"kind": "historical", "day_ahead_price": PRICES},
        "aggregators": {"a": {"strategy": "price-taker", "fleet": {"vehicles": 20}}},
    }
    changes = {key: value for one in overrides for key, value in one.items()}
    return evplat.load_case(
        base, changes | {key.replace("__", "."): one for key, one in keys.items()}
    )


NODAL = {"market": {"kind": "nodal"}, "network": {"source": "ieee30"}, "aggregators.*.bus": 7}


def command(*arguments, cwd="."):
    """Run the command line in this process, which saves seconds of imports."""
    line, out, err, status = ["evplat", *map(str, arguments)], io.StringIO(), io.StringIO(), 0
    with patch("sys.argv", line), chdir(cwd), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    return subprocess.CompletedProcess(line, status, out.getvalue(), err.getvalue())
