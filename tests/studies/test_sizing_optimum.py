"""The sizes under foresight, against a mixed-integer program that shares no code with evplat."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import evplat
from depots import depot_case, random_trips
from evplat.studies.sizing.optimum import Problem, optimise
from support import PRICES, SHARED, needs_shared, small_case

SUN = [0] * 7 + [0.1, 0.3, 0.5, 0.7, 0.8, 0.8, 0.7, 0.5, 0.3, 0.1] + [0] * 7
OFFERS = {
    "connection": {"per_kw": 900, "years": 30},
    "battery": {"per_kwh": 200, "per_kw": 60, "years": 12, "max_kwh": 400},
    "solar": {"per_kw": 1100, "years": 25, "max_kw": 150, "profile": SUN},
}
KEYS = ("connection_kw", "battery_kwh", "battery_kw", "solar_kw")


def yearly_share(offer):
    return 1 / sum(1.06**-year for year in range(1, offer["years"] + 1)) + offer.get(
        "upkeep_share", 0
    )


def least_yearly_cost(trips, offers, building_kw=0.0, present_kw=0.0):
    """One day of buses. The last variables are the four sizes, their units, and three purchases."""
    names, hours = sorted({trip[0] for trip in trips}), 24
    width = (len(names) + 3) * hours + 11
    x = np.eye(width)
    *buses, charge, discharge, solar = np.split(x[:-11], len(names) + 3)
    sizes, units, buys = x[-11:-7], x[-7:-3], x[-3:]
    upper, rows = np.full(width, np.inf), []
    for name, kw in zip(names, buses, strict=True):
        most_kw, used_kwh = np.full(hours, 50.0), np.zeros(hours)
        for _, start, end, kwh in (trip for trip in trips if trip[0] == name):
            most_kw[start:end], used_kwh[start] = 0, kwh
        lacking_kwh = np.r_[np.full(hours - 1, 180), 0]
        used_kwh = used_kwh.cumsum()
        rows += [(kw, 0, most_kw), (kw.cumsum(axis=0), used_kwh - lacking_kwh, used_kwh)]
    meter = sum(buses) + charge - discharge - solar
    level = (0.95 * charge - discharge / 0.95).cumsum(axis=0)
    rows += [
        (meter - sizes[0], -np.inf, present_kw - building_kw),
        (meter + sizes[0], -present_kw - building_kw, np.inf),
        (np.outer(SUN, sizes[3]) + sizes[0], building_kw - present_kw, np.inf),
        (level, 0, np.inf),
        (level - sizes[1], -np.inf, 0),
        (charge - sizes[2], -np.inf, 0),
        (discharge - sizes[2], -np.inf, 0),
        (solar - np.outer(SUN, sizes[3]), -np.inf, 0),
    ]
    cost = 365 * np.array(PRICES) @ meter / 1000
    for at, (kind, unit) in enumerate([(0, "kw"), (1, "kwh"), (1, "kw"), (2, "kw")]):
        offer = list(offers.values())[kind]
        cost += sizes[at] * offer[f"per_{unit}"] * yearly_share(offer)
        rows.append((sizes[at] - offer.get(f"max_{unit}", 2000) * buys[kind], -np.inf, 0))
        if step := offer.get(f"unit_{unit}"):
            rows.append((sizes[at] - step * units[at], 0, 0))
    for offer, buy in zip(offers.values(), buys, strict=True):
        cost += buy * offer.get("fixed_cost", 0) * yearly_share(offer)
    if battery_hours := offers["battery"].get("hours"):
        rows.append((sizes[1] - battery_hours * sizes[2], 0, 0))
    upper[-3:] = 1
    found = milp(
        cost,
        constraints=[LinearConstraint(*row) for row in rows],
        bounds=Bounds(0, upper),
        integrality=np.arange(width) >= width - 7,
        options={"mip_rel_gap": 1e-9},
    )
    assert found.status == 0
    return found.fun + 365 * sum(PRICES) * building_kw / 1000, found.x[-11:-7]


def optimum(case, peak_kw=200.0, busiest=4):
    return optimise(Problem(peak_kw, busiest, 0.0), case, tuple(case.aggregators))


@pytest.mark.parametrize(
    ("seed", "changes", "site"),
    [
        (0, {}, {}),
        (1, {"battery": {"hours": 2, "upkeep_share": 0.02}}, {"building_kw": 30.0}),
        (2, {"connection": {"unit_kw": 25}, "battery": {"unit_kwh": 70, "unit_kw": 20}}, {}),
        (3, {"battery": {"fixed_cost": 60_000}, "solar": {"fixed_cost": 900, "unit_kw": 40}}, {}),
        (4, {"connection": {"fixed_cost": 30_000}}, {"present_kw": 40.0}),
    ],
)
def test_the_optimum_is_that_of_a_separate_model(tmp_path, monkeypatch, seed, changes, site):
    monkeypatch.setattr("evplat.studies.sizing.curves.points", lambda *_, **__: [])
    trips = random_trips(seed, days=1)
    offers = {kind: offer | changes.get(kind, {}) for kind, offer in OFFERS.items()}
    keys = {
        "aggregators__a__sizing": offers | {"discount_rate": 0.06},
        "aggregators__a__curtail_solar": True,
        "aggregators__a__building_kw": site.get("building_kw"),
        "aggregators__a__site_limit_kw": site.get("present_kw"),
    }
    keys["aggregators__a__strategy"] = "perfect-foresight"
    found = evplat.size(depot_case(tmp_path, trips, **keys), jobs=1).summary
    cost, sizes = least_yearly_cost(trips, offers, **site)
    sizes[0] += site.get("present_kw", 0)
    assert [found[key] for key in KEYS] == pytest.approx(sizes, abs=0.01)
    assert found["annual_cost"] == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(("swap_minutes", "count"), [(0, 2), (None, 4)])
def test_chargers_are_counted_for_the_turns_that_can_really_be_taken(tmp_path, swap_minutes, count):
    """Four buses each need four of the last eight hours."""
    trips = [(f"bus {bus}", 1, 16, 175) for bus in range(4)]
    sizing = {"discount_rate": 0.06, "chargers": {"per_charger": 40_000, "years": 10}}
    case = depot_case(
        tmp_path, trips, {"swap_minutes": swap_minutes}, aggregators__a__sizing=sizing
    )
    found = optimum(case)
    assert (found["sizes"]["chargers"], found["short_mwh"]) == pytest.approx((count, 0), abs=1e-6)


def test_solar_that_cannot_be_turned_down_pays_for_negative_prices():
    solar = {"per_kw": 500, "years": 25, "max_kw": 100, "profile": [0, 0.5, 0.5, 0]}
    keys = {
        "time.start": "2025-01-06 00:00",
        "market.day_ahead_price": [50, -100, 100, 50],
        "aggregators.a.sizing": {"discount_rate": 0.06, "solar": solar},
    }
    sizes = [
        optimum(small_case(keys, aggregators__a__curtail_solar=may))["sizes"]["solar_kw"]
        for may in (False, True)
    ]
    assert sizes == pytest.approx([0, 100], abs=1e-6)


@needs_shared
def test_the_reference_depot():
    found = optimum(evplat.load_case(SHARED / "cases" / "depot-sizing.toml"), 1000.0)
    sizes = [found["sizes"][key] for key in KEYS]
    assert sizes == pytest.approx([316.35, 317.21, 301.35, 300], abs=0.01)
