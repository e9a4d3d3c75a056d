"""A warm plan for a real site, and what checkpoints cost and save."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial

import numpy as np

import evplat
from evplat.simulation.checkpoints import Checkpoints
from measuring import CASES, Row, cpu_s

VEHICLES = 200
START = datetime(2025, 1, 6)
PRICES = [62, 58, 60, 70, 88, 115, 142, 150, 128, 104, 86, 72]
PRICES += [55, 47, 42, 40, 45, 59, 84, 110, 118, 96, 78, 67]


def plan() -> Iterator[Row]:
    for label, declarations, hours in (
        ("to the last departure", "exact", None),
        ("the next hour", "exact", 1),
        ("the next hour, on the odds of declarations", "logged", 1),
    ):
        took_s = statistics.median(_minutes(declarations, hours))
        work = f"A warm plan for {VEHICLES} vehicles, `mpc`, 15-minute slots, {label}"
        yield Row(work, f"{took_s:.2f} s", "0.2 s", took_s <= 0.2)


def _minutes(declarations: str, hours: float | None) -> Iterator[float]:
    """The CPU time of each call in 20 minutes of a workplace's morning, after the first."""
    fleet = {"vehicles": 0, "charger_kw": 11, "declarations": "exact"}
    case = evplat.load_case(
        {
            "time": {"start": str(START), "days": 7, "step_minutes": 15},
            "market": {"kind": "historical", "day_ahead_price": PRICES},
            "aggregators": {"site": {"strategy": "mpc", "site_limit_kw": 600, "fleet": fleet}},
        },
        {"aggregators.site.fleet.declarations": declarations.replace("logged", "sampled")},
    )
    site, rng = evplat.LiveSite(case), np.random.default_rng(0)
    arrival_h, departure_h, need_kwh = rng.uniform([7, 14, 5], [10, 19, 25], (VEHICLES, 3)).T
    had_kwh = np.zeros(VEHICLES)
    for minute in range(21):
        sessions = [
            evplat.LiveSession(
                f"{at:03}",
                START + timedelta(hours=arrival_h[at]),
                had_kwh[at],
                START + timedelta(hours=departure_h[at]),
                need_kwh[at],
            )
            for at in range(VEHICLES)
        ]
        now = START + timedelta(hours=10, minutes=minute)
        took_s, made = cpu_s(partial(site.plan, now, sessions, hours=hours))
        had_kwh += np.array([*made.kw.values()]) / 60
        if minute:
            yield took_s


def checkpoints() -> Iterator[Row]:
    """The run is stopped without a last save, as by a kill."""
    case, saving_s, save = (
        evplat.load_case(CASES / "ieee30.toml", {"time.days": 90}),
        [],
        Checkpoints.save,
    )

    def timed_save(*arguments: object, **keys: object) -> None:
        saving_s.append(cpu_s(partial(save, *arguments, **keys))[0])

    def fail_late(done: int, total: int) -> None:
        if done >= 0.7 * total:
            raise TimeoutError

    Checkpoints.save = timed_save
    with tempfile.TemporaryDirectory() as whole, tempfile.TemporaryDirectory() as broken:
        started = time.process_time()
        expected = evplat.run(case, whole).ledger
        whole_s = time.process_time() - started
        share = sum(saving_s) / whole_s
        measured = f"{len(saving_s)} saves, {share:.1%} of {whole_s:.0f} s"
        yield Row("Checkpoints of `ieee30.toml` for 90 days", measured, "3%", share <= 0.03)
        with suppress(TimeoutError):
            evplat.run(case, broken, progress=fail_late)
        rest_s, results = cpu_s(partial(evplat.run, case, broken, resume=True))
        is_met = rest_s <= 0.6 * whole_s and results.ledger.equals(expected)
        yield Row(
            "The rest, after a kill at 70%", f"{rest_s / whole_s:.0%} of the whole", "60%", is_met
        )
