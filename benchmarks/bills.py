"""A month under a demand charge, from start to report. The real months are in `../shared`."""

from collections.abc import Iterator

from measuring import CASES, Row, whole_process

SHARED = CASES.parents[1] / "shared" / "cases"
SOLAR = {
    "aggregators.*.building_kw": 20,
    "aggregators.*.solar_kw": '{default=0, periods=[{from="09:00", to="15:00", value=50}]}',
}
MONTHS = (
    ("Caltech", SHARED / "caltech-bill.toml", {}),
    ("Caltech with solar", SHARED / "caltech-bill.toml", SOLAR),
    ("Trondheim", SHARED / "trondheim-bill.toml", {}),
)


def rows() -> Iterator[Row]:
    return _months(("price-taker", "perfect-foresight"), most_s=20)


def mpc() -> Iterator[Row]:
    return _months(("mpc",), most_s=30, changes={"market.gate_closure": '"12:00"'})


def _months(
    strategies: tuple[str, ...], most_s: int, changes: dict[str, str] | None = None
) -> Iterator[Row]:
    whole_process("run", CASES / "site.toml", settings={"time.days": 1})  # fills Numba's cache
    for name, case, settings in MONTHS:
        for strategy in strategies:
            work, target = f"A month's bill at {name}, `{strategy}`", f"{most_s} s, 1 GB"
            if not case.exists():
                yield Row(work, f"needs {case.name}", target)
                continue
            own = settings | (changes or {}) | {"aggregators.*.strategy": strategy}
            run = whole_process("run", case, settings=own)
            (figures,) = run.files["summary"]["aggregators"].values()
            measured = f"{run}; bill {figures['bill']:,.2f}, {figures['sessions_short']} short"
            yield Row(work, measured, target, run.cpu_s <= most_s and run.peak_gb <= 1)
