"""Whole processes, as a user starts them: imports, reading, the run, its files and its report."""

import tempfile
import time
from collections.abc import Iterator

from measuring import CASES, Process, Row, peak_gb, whole_process

_MOST_GROWTH = 12


def start() -> Iterator[Row]:
    wall_s = sorted(whole_process("--help").wall_s for _ in range(5))[2]
    yield Row("`evplat --help`", f"{wall_s:.2f} s by the clock", "0.5 s", wall_s <= 0.5)


def ieee30() -> Iterator[Row]:
    runs = [whole_process("run", CASES / "ieee30.toml") for _ in range(3)]
    run, loop_s = sorted(runs, key=lambda one: one.cpu_s)[1], sorted(map(_loop_s, runs))[1]
    met = run.cpu_s <= 15 and run.peak_gb <= 1.5 and loop_s <= 3
    yield Row("`ieee30.toml`", f"{run}; the loop {loop_s:.1f} s", "15 s, 1.5 GB; 3 s", met)


def million() -> Iterator[Row]:
    run = whole_process("run", CASES / "million.toml")
    settled = f"{_total(run, 'sessions'):,.0f} sessions, {_total(run, 'sessions_short'):.0f} short"
    yield Row("`million.toml`", f"{run}; {settled}", "60 s, 4 GB", _fits(run))
    tenth = {"aggregators.*.fleet.vehicles": 33_333, "network.scale": 6.66667}
    small = whole_process("run", CASES / "million.toml", settings=tenth)
    yield _growth("Its loop, against a tenth of the vehicles", _loop_s(run) / _loop_s(small))


def discharging() -> Iterator[Row]:
    """Without the tariff and the drivers' price, and with a deep valley, a round trip pays.

    The network is that of `million.toml`, so no line binds on this fleet.
    """
    prices = [650, 700, 720, 700, 660, 580, 490, 450, 440, 500, 580, 630]
    case = {
        "aggregators.*.strategy": "price-taker",
        "aggregators.*.fleet.vehicles": 33_334,
        "aggregators.*.terms": "{ retail_price = 1000 }",
        "aggregators.*.price_forecast": prices,
        "network.load_mw": [220, 238, 245, 238, 225, 190, 150, 135, 132, 155, 190, 212],
    }
    markets = {
        "historical": {"market": f'{{ kind = "historical", day_ahead_price = {prices} }}'},
        "nodal": {},
    }
    for kind, market in markets.items():
        run = whole_process("run", CASES / "million.toml", settings=case | market)
        sold_mwh = _total(run, "discharged_mwh")
        work = f"100,000 vehicles that discharge, `price-taker`, 15-minute slots, {kind} prices"
        met = _fits(run) and sold_mwh > 0
        yield Row(work, f"{run}; {sold_mwh:,.0f} MWh discharged", "60 s, 4 GB", met)


def year() -> Iterator[Row]:
    """Run in this process, so as to look at it after a tenth of the days and after the last."""
    import evplat

    marks: list[tuple[float, float]] = []

    def mark(done: int, total: int) -> None:
        if done in (0, total // 10, total - 1):
            marks.append((time.process_time(), peak_gb()))

    with tempfile.TemporaryDirectory() as folder:
        case = evplat.load_case(CASES / "ieee30.toml", {"time.days": 365})
        evplat.run(case, folder, progress=mark)
    whole_s = time.process_time()
    yield Row(
        "`ieee30.toml` for 365 days",
        f"{whole_s:.0f} s, {peak_gb():.2f} GB",
        "600 s",
        whole_s <= 600,
    )
    (start_s, _), (tenth_s, tenth_gb), (end_s, end_gb) = marks
    yield _growth("Its loop, against a tenth of the days", (end_s - start_s) / (tenth_s - start_s))
    peaks = f"{end_gb:.2f} GB against {tenth_gb:.2f} GB"
    yield Row("The loop's memory, likewise", peaks, "within 10%", end_gb <= 1.1 * tenth_gb)


def all_markets() -> Iterator[Row]:
    run = whole_process("run", CASES / "all-markets.toml")
    yield Row("`all-markets.toml`", str(run), "180 s", run.cpu_s <= 180)


def compare() -> Iterator[Row]:
    wall_s = whole_process("compare", CASES / "ieee30.toml", "--seeds=3", "--jobs=2").wall_s
    work = "`compare ieee30.toml --seeds 3`, every strategy, two processes"
    yield Row(work, f"{wall_s:.0f} s by the clock", "300 s", wall_s <= 300)


def _loop_s(run: Process) -> float:
    return float(run.files["run"]["simulate_s"])


def _total(run: Process, figure: str) -> float:
    return float(sum(one[figure] for one in run.files["summary"]["aggregators"].values()))


def _fits(run: Process) -> bool:
    return run.cpu_s <= 60 and run.peak_gb <= 4


def _growth(work: str, ratio: float) -> Row:
    return Row(work, f"{ratio:.1f} times", f"at most {_MOST_GROWTH}", ratio <= _MOST_GROWTH)
