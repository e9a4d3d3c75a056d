"""Measure evplat against its speed and memory targets. See docs/speed.md.

Each benchmark runs in a process of its own, so that none inherits another's memory or caches.
"""

import argparse
import importlib
import multiprocessing
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from measuring import Row

BENCHMARKS = {
    "assume": "peers:assume",
    "site": "peers:site",
    "start": "commands:start",
    "ieee30": "commands:ieee30",
    "million": "commands:million",
    "discharging": "commands:discharging",
    "year": "commands:year",
    "all-markets": "commands:all_markets",
    "compare": "commands:compare",
    "score": "scores:rows",
    "bills": "bills:rows",
    "long-foresight": "sizing:long_foresight",
    "sizing": "sizing:rows",
    "central": "grids:central",
    "large-network": "grids:large_network",
    "congested": "linked_days:congested",
    "renewables": "linked_days:renewables",
    "national": "linked_days:national",
    "feeder": "grids:feeder",
    "neighbourhood": "neighbourhoods:rows",
    "learning": "learning:rows",
    "mpc": "bills:mpc",
    "odds": "odds:rows",
    "real-drivers": "odds:savings",
    "reading": "reading:rows",
    "plan": "live:plan",
    "checkpoints": "live:checkpoints",
    "depot": "depots:month",
    "gtfs": "depots:feed",
    "triple-benefit": "triple_benefit:rows",
    "reserve": "reserve:rows",
    "ordinary": "ordinary:rows",
    "earlier": "earlier:rows",
    "earlier-loops": "earlier_loops:rows",
}


def measure(name: str) -> list[Row]:
    module, function = BENCHMARKS[name].split(":")
    return list(getattr(importlib.import_module(module), function)())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}. Default: all")
    parser.add_argument("--peers", type=Path, help="the folder of v-assume, v-acn and v-ev2gym")
    parser.add_argument(
        "--earlier", type=Path, help="a checkout to compare with, such as of 003084d"
    )
    parser.add_argument("--drivers", type=Path, help="the case of real drivers that it runs mpc on")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)}")
    os.environ |= {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    if arguments.earlier:
        if not (arguments.earlier / "platform" / "evplat").is_dir():
            parser.error(f"{arguments.earlier} is not a checkout of evplat")
        os.environ["EVPLAT_EARLIER"] = str(arguments.earlier.resolve())
    if arguments.drivers:
        os.environ["EVPLAT_DRIVERS"] = str(arguments.drivers.resolve())
    if arguments.peers:
        os.environ["EVPLAT_PEERS"] = str(arguments.peers.resolve())
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print("| Work | Measured | Target | Met |\n|---|---|---|---|", flush=True)
    missed = False
    for name in arguments.names or BENCHMARKS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            for row in process.submit(measure, name).result():
                met = "" if row.met is None else "yes" if row.met else "**no**"
                print(f"| {row.work} | {row.measured} | {row.target} | {met} |", flush=True)
                missed |= met == "**no**"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
