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
    whole_process("run", CASES / "site.toml", settings={"time.days": 1})  # fills Numba's cache
    for name, case, settings in MONTHS:
        for strategy in ("price-taker", "perfect-foresight"):
            work, target = f"A month's bill at {name}, `{strategy}`", "20 s, 1 GB"
            if not case.exists():
                yield Row(work, f"needs {case.name}", target)
                continue
            run = whole_process(
                "run", case, settings=settings | {"aggregators.*.strategy": strategy}
            )
            (figures,) = run.files["summary"]["aggregators"].values()
            measured = f"{run}; bill {figures['bill']:,.2f}, {figures['sessions_short']} short"
            yield Row(work, measured, target, run.cpu_s <= 20 and run.peak_gb <= 1)
