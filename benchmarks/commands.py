"""Whole processes, as a user starts them: imports, reading, the run, its files and its report."""

from collections.abc import Iterator

from measuring import CASES, Process, Row, whole_process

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
    yield _growth("Its loop, against a tenth of the vehicles", run, small)


def discharging() -> Iterator[Row]:
    """Without the tariff and the drivers' price, and on a deep valley, a round trip pays."""
    case = {
        "aggregators.*.strategy": "price-taker",
        "aggregators.*.fleet.vehicles": 33_334,
        "aggregators.*.terms": "{ retail_price = 1000 }",
        "aggregators.*.price_forecast": [
            650,
            700,
            720,
            700,
            660,
            580,
            490,
            450,
            440,
            500,
            580,
            630,
        ],
        "network.load_mw": [220, 238, 245, 238, 225, 190, 150, 135, 132, 155, 190, 212],
        "network.scale": 66.6667,
    }
    prices = case["aggregators.*.price_forecast"]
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
    long, short = (
        whole_process("run", CASES / "ieee30.toml", settings={"time.days": days})
        for days in (365, 36)
    )
    yield Row("`ieee30.toml` for 365 days", str(long), "600 s", long.cpu_s <= 600)
    yield _growth("Its loop, against 36 days", long, short)
    peaks = f"{long.peak_gb:.2f} GB against {short.peak_gb:.2f} GB"
    yield Row("Its memory, against 36 days", peaks, "no growth", long.peak_gb < 1.1 * short.peak_gb)


def all_markets() -> Iterator[Row]:
    run = whole_process("run", CASES / "all-markets.toml")
    yield Row("`all-markets.toml`", str(run), "180 s", run.cpu_s <= 180)


def compare() -> Iterator[Row]:
    wall_s = whole_process("compare", CASES / "ieee30.toml", "--seeds=3", "--jobs=2").wall_s
    work = "`compare ieee30.toml --seeds 3`, eight strategies, two processes"
    yield Row(work, f"{wall_s:.0f} s by the clock", "300 s", wall_s <= 300)


def _loop_s(run: Process) -> float:
    return float(run.files["run"]["simulate_s"])


def _total(run: Process, figure: str) -> float:
    return float(sum(one[figure] for one in run.files["summary"]["aggregators"].values()))


def _fits(run: Process) -> bool:
    return run.cpu_s <= 60 and run.peak_gb <= 4


def _growth(work: str, large: Process, small: Process) -> Row:
    ratio = _loop_s(large) / _loop_s(small)
    return Row(work, f"{ratio:.1f} times", f"at most {_MOST_GROWTH}", ratio <= _MOST_GROWTH)
