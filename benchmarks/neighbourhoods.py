"""Vehicles at their homes on a large feeder."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from measuring import CASES, Row, whole_process

_TRANSFORMERS = 25
_JOINTS = 119


def town() -> str:
    """3,001 three-phase nodes: 25 substations of 119 joints, with a home at every other joint."""
    lines = [
        "new circuit.town bus1=mv0 basekv=11 pu=1.02 mvasc3=200 mvasc1=200",
        "new linecode.mv r1=0.16 x1=0.1 r0=0.5 x0=0.3 c1=0 c0=0 units=km normamps=330",
        "new linecode.lv r1=0.32 x1=0.075 r0=1.28 x0=0.3 c1=0 c0=0 units=km normamps=215",
    ]
    evening = 0.3 + 0.7 * np.exp(-(((np.arange(1, 97) / 4 - 18.5) / 2.5) ** 2))
    lines.append(f"new loadshape.day npts=96 minterval=15 mult={evening.round(3).tolist()}")
    draw = np.random.default_rng(1)
    for area in range(1, _TRANSFORMERS + 1):
        lines += [
            f"new line.mv{area} bus1=mv{area - 1} bus2=mv{area} linecode=mv length=0.3 units=km",
            f"new transformer.t{area} buses=[mv{area} n{area}_0] conns=[delta wye] kvs=[11 0.4] "
            "kvas=[100 100] xhl=4 %loadloss=1.3",
        ]
        for joint in range(1, _JOINTS):
            node, before = f"n{area}_{joint}", f"n{area}_{max(joint - 4, 0)}"
            lines.append(f"new line.{node} bus1={before} bus2={node} linecode=lv length=10 units=m")
            if joint % 2:
                lines.append(
                    f"new load.{node} phases=1 bus1={node}.{joint % 3 + 1} kv=0.23 pf=0.97 "
                    f"kw={draw.uniform(0.6, 1.6):.2f} vminpu=0.8 daily=day"
                )
    return "\n".join([*lines, "set voltagebases=[11 0.4]", "calcvoltagebases"])


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "town.dss")
        script.write_text(town(), encoding="utf-8")
        for strategy, enforce, most_s in (
            ("uncontrolled", "false", 20),
            ("uncontrolled", "true", 60),
            ("price-taker", "true", 60),
        ):
            settings: dict[str, object] = {
                "time.step_minutes": 15,
                "feeders.streets.source": script,
                "feeders.streets.enforce_limits": enforce,
                "aggregators.homes.strategy": strategy,
                "aggregators.homes.fleet.vehicles": 500,
            }
            run = whole_process("run", CASES / "neighbourhood.toml", settings=settings)
            summary = run.files["summary"]
            added = summary["feeders"]["streets"]["added_violations"]
            short = summary["aggregators"]["homes"]["sessions_short"]
            yield Row(
                f"500 vehicles over 3,000 nodes for 96 slots, {strategy}"
                + ", limits enforced" * (enforce == "true"),
                f"{run}; {added:,} added violations, {short} drivers short",
                f"{most_s} s, 1 GB",
                run.cpu_s <= most_s and run.peak_gb <= 1 and (enforce == "false" or not added),
            )
