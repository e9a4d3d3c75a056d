"""Back-tests on publishers' own files, against sums worked out here with pandas alone."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import evplat
from support import SHARED, needs_shared

pytestmark = needs_shared
DATA = SHARED / "data"
LOG = DATA / "sessions/norway_trondheim_residential_2018-2020.csv"
DAY_AHEAD = DATA / "prices/ercot_dam_api_hb_houston_2024-2025.csv"
REAL_TIME = DATA / "prices/ercot_rtm_spp_hubs_2024-08.csv"
CAPACITY = DATA / "reserves/ercot_dam_capacity_prices_2024.csv"
STRATEGIES = [
    "uncontrolled",
    "price-taker",
    "perfect-foresight",
    "provisional-bidding",
    "triple-benefit",
    "stochastic-reserve",
    "cvar-forward-pool",
    "igdt-cooperation",
]
START, HOURS = pd.Timestamp("2024-08-17 12:00"), 7 * 24  # the week of the year's highest prices
WEEKS, CHARGER_KW = 240, 7.4  # from January 2020, when the garages were busiest


@cache
def week(strategy, real_time=True):
    houston = {"file": str(REAL_TIME), "where": {"Settlement Point Name": "HB_HOUSTON"}}
    fleet = {"sessions": {"file": str(LOG), "shift_weeks": WEEKS}, "charger_kw": CHARGER_KW}
    case = {
        "currency": "USD",
        "time": {"start": str(START), "timezone": "America/Chicago", "days": 7},
        "market": {"kind": "historical", "day_ahead_price": {"file": str(DAY_AHEAD)}}
        | ({"real_time_price": houston} if real_time else {}),
        "reserve": {"up": {"capacity_price": {"file": str(CAPACITY), "column": "RRS"}}},
        "aggregators": {"a": {"strategy": strategy, "fleet": fleet}},
    }
    return evplat.run(evplat.load_case(case))


def hourly(table, date, hour, value):
    ending = table[hour].astype(str).str[:2].astype(int)
    start = pd.to_datetime(table[date]) + pd.to_timedelta(ending - 1, "h")
    means = table[value].groupby(start).mean()
    return means[pd.date_range(START, periods=HOURS, freq="h")].to_numpy()


@cache
def prices():
    day_ahead, real_time = pd.read_csv(DAY_AHEAD), pd.read_csv(REAL_TIME)
    real_time = real_time[real_time["Settlement Point Name"] == "HB_HOUSTON"]
    return (
        hourly(day_ahead, "deliveryDate", "hourEnding", "settlementPointPrice"),
        hourly(real_time, "Delivery Date", "Delivery Hour", "Settlement Point Price"),
    )


@cache
def stays():
    """Each session's need inside the week, and the most that it can take in each hour, in MWh."""
    log = pd.read_csv(LOG, sep=";", decimal=",")
    origin = START - pd.Timedelta(weeks=WEEKS)
    arrival, departure = (
        (pd.to_datetime(log[name], dayfirst=True) - origin).dt.total_seconds().to_numpy() / 3600
        for name in ("Start_plugin", "End_plugout")
    )
    inside = (departure > np.maximum(arrival, 0)) & (arrival < HOURS)
    arrival, departure = arrival[inside, None], departure[inside, None]
    mean_kw = log.El_kWh.to_numpy()[inside, None] / (departure - arrival)
    hour = np.arange(HOURS)
    plugged_h = (np.minimum(departure, hour + 1) - np.maximum(arrival, hour)).clip(0)
    return (mean_kw * plugged_h).sum(axis=1) / 1e3, mean_kw.clip(CHARGER_KW) * plugged_h / 1e3


def load_mwh(hours_in_order):
    """The fleet's load if each session takes all that it can, hour by hour in this order."""
    need, room = stays()
    taken = np.minimum(room[:, hours_in_order].cumsum(axis=1), need[:, None])
    return np.diff(taken, prepend=0).sum(axis=0)[np.argsort(hours_in_order)]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_serves_the_log_and_pays_ercots_prices(strategy):
    results, (day_ahead, real_time) = week(strategy), prices()
    figures = results.summary["aggregators"]["a"]
    assert figures["sessions"] == len(stays()[0]) > 200
    assert figures["charged_mwh"] == pytest.approx(stays()[0].sum())
    assert (figures["served_share"], figures["discharged_mwh"]) == (1, 0)
    awarded, metered = results.schedule.awarded_mw, results.schedule.metered_mw
    bill = awarded @ day_ahead + (metered - awarded) @ real_time
    assert figures["energy_cost"] == pytest.approx(bill)
    assert metered @ day_ahead >= load_mwh(np.argsort(day_ahead)) @ day_ahead - 1e-6
    capacity = figures["accounts"].get("reserve_capacity", 0)
    assert capacity > 0 if strategy == "stochastic-reserve" else capacity == 0


def test_uncontrolled_vehicles_charge_on_arrival():
    metered = week("uncontrolled").schedule.metered_mw.to_numpy()
    assert metered == pytest.approx(load_mwh(np.arange(HOURS)), abs=1e-9)


def test_perfect_foresight_pays_least_and_the_price_taker_less_than_uncontrolled():
    day_ahead = prices()[0]
    least = load_mwh(np.argsort(day_ahead)) @ day_ahead
    best = week("perfect-foresight", real_time=False).summary["aggregators"]["a"]
    assert best["energy_cost"] == pytest.approx(least)
    taker = week("price-taker").schedule.metered_mw @ day_ahead
    assert taker < 0.8 * load_mwh(np.arange(HOURS)) @ day_ahead
