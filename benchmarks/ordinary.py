"""Seeded small cases that anyone might write, to find the runs that are slow."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import evplat
from measuring import Row, loop_cpu_s

_SEEDS = 12
_SHOWN = 5
_MOST_S = 10
_STRATEGIES = "uncontrolled", "price-taker", "perfect-foresight", "provisional-bidding"
_PRICES = np.array([70, 75, 110, 140, 115, 80, 55, 42, 48, 95, 110, 80]).repeat(2)


def rows() -> Iterator[Row]:
    seconds = {}
    for seed in range(_SEEDS):
        for strategy in _STRATEGIES:
            case = evplat.load_case(ordinary_case(seed), {"aggregators.a.strategy": strategy})
            seconds[seed, strategy], _ = loop_cpu_s(case)
    median_s, slowest_s = statistics.median(seconds.values()), max(seconds.values())
    measured = f"median {median_s:.2f} s, slowest {slowest_s:.1f} s"
    yield Row(f"{len(seconds)} ordinary runs", measured, f"{_MOST_S} s", slowest_s <= _MOST_S)
    for seed, strategy in sorted(seconds, key=seconds.__getitem__, reverse=True)[:_SHOWN]:
        work = f"`{strategy}` on seed {seed}: {_described(ordinary_case(seed))}"
        yield Row(work, f"{seconds[seed, strategy]:.1f} s")


def ordinary_case(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    count = int(rng.integers(5, 60))
    fleet = {"vehicles": count, "battery_kwh": 40, "charger_kw": 11, "charge_efficiency": 0.93}
    terms = {"network_tariff": rng.uniform(0, 40)}
    own: dict[str, Any] = {"strategy": "uncontrolled", "fleet": fleet, "terms": terms}
    if rng.random() < 0.5:
        own["site_limit_kw"] = count * rng.uniform(2, 5)
    if rng.random() < 0.5:
        fleet["discharge_kw"] = 7.4
        terms["discharge_wear"] = rng.uniform(0, 60)
        terms["export_premium"] = rng.choice([0.0, 20.0])
    step_minutes = int(rng.choice([5, 15, 30, 60]))
    case: dict[str, Any] = {
        "seed": seed,
        "time": {"start": "2025-01-06 12:00", "step_minutes": step_minutes},
        "aggregators": {"a": own},
    }
    if rng.random() < 0.3:
        own["bus"] = 7
        network = {"source": "ieee30", "load_scale": rng.uniform(0.6, 1, 6).tolist()}
        return case | {"market": {"kind": "nodal", "rounds": 3}, "network": network}
    price = (_PRICES * rng.uniform(0.8, 1.2, len(_PRICES))).tolist()
    own["price_forecast"] = _PRICES.tolist()
    spread = rng.choice([0.0, 0.1])
    market = {"kind": "historical", "day_ahead_price": price, "imbalance_spread": spread}
    return case | {"market": market}


def _described(case: dict[str, Any]) -> str:
    own, market = case["aggregators"]["a"], case["market"]
    traits = {
        f"{own['fleet']['vehicles']} vehicles": True,
        f"{case['time']['step_minutes']}-minute slots": True,
        market["kind"]: True,
        "a limit": "site_limit_kw" in own,
        "discharging": "discharge_kw" in own["fleet"],
        "a premium": own["terms"].get("export_premium"),
        "a spread": market.get("imbalance_spread"),
    }
    return ", ".join(trait for trait, holds in traits.items() if holds)
