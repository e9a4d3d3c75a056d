"""evplat beside ASSUME, ACN-Sim and EV2Gym, on the same work and at the same cost.

The peers' drivers and their site are not part of this repository; they are looked for in
`../shared`. Each peer has its own environment under the folder that `--peers` names.
"""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import evplat
from measuring import CASES, Row, loop_cpu_s

_SHARED = CASES.parents[1] / "shared"
SITE = _SHARED / "cases" / "site-1000.toml"
OPTIMAL_SITE = {"aggregators.*.strategy": "perfect-foresight", "aggregators.*.site_limit_kw": 2500}
_DAYS, _BLOCKS, _REPEATS = 7, 4, 3
# Together about as long as a peer's one run, so that both meet as much of the machine's noise.
_SITE_REPEATS = 101
_LOAD_SCALE = [0.70, 0.66, 0.64, 0.63, 0.65, 0.72, 0.85, 0.98, 1.05, 1.06, 1.05, 1.04]
_LOAD_SCALE += [1.02, 1.00, 1.00, 1.03, 1.10, 1.20, 1.25, 1.22, 1.12, 1.00, 0.88, 0.77]


def assume() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _network_in_blocks().export_to_csv_folder(Path(folder, "network"))
        case = {
            "time": {"start": "2019-01-01", "days": _DAYS},
            "market": {"kind": "nodal"},
            "network": {"source": str(Path(folder, "network")), "load_scale": _LOAD_SCALE},
        }
        seconds, results = loop_cpu_s(evplat.load_case(case), 2 * _REPEATS - 1)
        peers = {}
        if _installed("assume", "ev2gym"):
            _drive("ev2gym", folder, "export_case30.py", "case30.json")
            peers["ASSUME"] = _timed("assume", folder, "run_assume.py", "case30.json", _DAYS)
    cost = results.summary["system"]["generation_cost"] / _DAYS
    yield _against("A day on IEEE-30, generators in four blocks", seconds / _DAYS, cost, peers, 30)


def site() -> Iterator[Row]:
    if not SITE.exists():
        yield Row("A site of 1,000 vehicles", "not measured: its case is not here")
        return
    for work, changes, mode, target in (
        ("A site of 1,000 vehicles, uncontrolled", {}, "uncontrolled", 200),
        ("The same under its site limit, optimal", OPTIMAL_SITE, "lp_once", 50),
    ):
        seconds, results = loop_cpu_s(evplat.load_case(SITE, changes), _SITE_REPEATS)
        drivers = {"ACN-Sim": ("acn", "run_acnsim.py"), "EV2Gym": ("ev2gym", "run_ev2gym.py")}
        with tempfile.TemporaryDirectory() as folder:
            peers = {
                name: _timed(environment, folder, script, mode, 1000)
                for name, (environment, script) in drivers.items()
                if _installed(environment)
            }
        yield _against(work, seconds, results.aggregators.energy_cost.sum(), peers, target)


def _network_in_blocks() -> Any:
    """Each generator offers equal blocks, at the marginal cost of the block's middle."""
    network = evplat.load_network("ieee30")
    units = network.generators.copy()
    network.remove("Generator", units.index)
    for name, unit in units.iterrows():
        size = unit.p_nom / _BLOCKS
        middles = size * (np.arange(_BLOCKS) + 0.5)
        price = unit.marginal_cost + 2 * unit.marginal_cost_quadratic * middles
        names = [f"{name}/{block}" for block in range(_BLOCKS)]
        network.add("Generator", names, bus=unit.bus, p_nom=size, marginal_cost=price)
    network.generators[["unit", "no_load_cost"]] = [
        [name, 0.0] for name in network.generators.index
    ]
    return network


def _against(
    work: str, seconds: float, cost: float, peers: dict[str, tuple[float, float]], target: int
) -> Row:
    own = f"{1000 * seconds:.0f} ms, cost {cost:,.2f}"
    if not peers:
        return Row(work, f"{own}; no peer is installed", f"{target} times")
    ratio = min(peer_s for peer_s, _ in peers.values()) / seconds
    # EV2Gym's own metering rounds, which puts its cost up to 0.05% off the others'.
    same = all(
        abs(other / cost - 1) <= (1e-3 if name == "EV2Gym" else 1e-5)
        for name, (_, other) in peers.items()
    )
    others = "; ".join(f"{name} {s:.2f} s, {cost:,.2f}" for name, (s, cost) in peers.items())
    measured = f"{own}; {others}: **{ratio:.0f} times**"
    return Row(work, measured, f"{target} times, same cost", ratio >= target and same)


def _python(environment: str) -> Path:
    return Path(os.environ.get("EVPLAT_PEERS", ""), f"v-{environment}", "bin", "python").absolute()


def _installed(*environments: str) -> bool:
    return (_SHARED / "peers").is_dir() and all(_python(one).exists() for one in environments)


def _drive(environment: str, folder: str, script: str, *arguments: object) -> str:
    line = [_python(environment), "-W", "ignore", _SHARED / "peers" / script, *map(str, arguments)]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True).stdout


def _timed(environment: str, folder: str, script: str, *arguments: object) -> tuple[float, float]:
    """A peer's median CPU time for a day, imports and set-up aside, and the day's cost."""
    outputs = (_drive(environment, folder, script, *arguments) for _ in range(_REPEATS))
    runs = [json.loads(output[output.rindex('{"peer"') :].splitlines()[0]) for output in outputs]
    cost = runs[0].get("day_cost", runs[0].get("cost_eur"))
    return statistics.median(run["day_cpu_s"] for run in runs), cost
