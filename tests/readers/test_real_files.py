"""Publishers' own exports, against figures worked out independently."""

import json

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat.case.messages import validate
from evplat.readers.series import read_series
from evplat.readers.sources import SeriesFile
from support import SHARED, needs_shared

pytestmark = needs_shared
DATA = SHARED / "data"
FACTS = json.loads((DATA / "facts.json").read_text("utf-8"))["files"] if DATA.is_dir() else {}
AFRR = "reserves/regelleistung_afrr_capacity_2024-01_2024-08.xlsx"
DUNDEE, GATECH = "sessions/dundee_2018.csv", "sessions/gatech_workplace_2014-2015.csv"
KEYS = {DUNDEE: {"date_order": "swapped"}, GATECH: {"add_years": 2000}, AFRR: {"block": "PRODUCT"}}


def keys_for(name):
    zone = FACTS[name]["time_zone"] or "UTC"
    zone = "Europe/Berlin" if zone.startswith("CET") else zone
    return {"timezone": zone} | KEYS.get(name, {})


@pytest.mark.parametrize("name", [name for name in FACTS if name.startswith("sessions")])
def test_logs(name):
    facts = FACTS[name] | FACTS[name].get("with_day_month_swap_undone", {})
    found = evplat.inspect(DATA / name, **keys_for(name))
    assert (found["kind"], found["rows"], found["valid"]) == (
        "sessions",
        facts["rows"],
        facts["valid_rows"],
    )
    assert found["total_kwh"] == pytest.approx(facts["total_kwh_valid"], abs=1e-3)
    first = facts.get("first_arrival_utc") or facts["first_arrival_as_written"] + "Z"
    assert pd.Timestamp(found["first"]) == pd.Timestamp(first)
    assert found["median_stay_h"] == pytest.approx(facts["median_duration_h"], abs=1e-4)
    assert found["stations"] == facts["distinct_stations_valid"]
    assert sum(found["left_out"].values()) == facts["invalid_rows"]


@pytest.mark.parametrize(
    ("name", "index"),
    [(name, at) for name, facts in FACTS.items() for at in range(len(facts.get("series", ())))],
)
def test_series(name, index):
    facts, keys = FACTS[name]["series"][index], keys_for(name)
    if "filter" in facts:
        column, value = facts["filter"].replace(" starts with ", " = ").split(" = ")
        keys["where"] = {column: value + "*" * (name == AFRR)}
    found = evplat.inspect(DATA / name, column=facts["value_column"], **keys)
    assert (found["count"], found["missing"]) == (facts["interval_count"], facts["missing_count"])
    assert found["step_minutes"] == FACTS[name]["step_minutes"]
    for end in ("first", "last"):
        assert pd.Timestamp(found[end]) == pd.Timestamp(facts[f"{end}_start_utc"])
    # The reference's mean counts a row that is in the file twice; evplat leaves it out.
    tolerance = 1e-4 if FACTS[name].get("duplicate_stamps") else 1e-6
    for figure in ("mean", "min", "max"):
        assert found[figure] == pytest.approx(facts[figure], abs=tolerance)


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        (DUNDEE, {}, 'date_order = "swapped"'),
        (GATECH, {}, "year 001.*add_years = 2000"),
        (AFRR, {"column": "GERMANY_AVERAGE_CAPACITY_PRICE_[(EUR/MW)/h]"}, 'block = "PRODUCT"'),
        ("prices/smard_day_ahead_2024.csv", {}, "Set column to one of"),
        ("prices/smard_day_ahead_2024.csv", {"column": "Belgien"}, "set timezone"),
        ("prices/nyiso_dam_lbmp_2024-04-13.csv", {"column": "LBMP"}, 'where = { "Name"'),
    ],
)
def test_a_doubt_is_named_with_its_key(name, keys, cause):
    with pytest.raises(evplat.InputError, match=cause):
        evplat.inspect(DATA / name, **keys)


def test_irregular_prices_are_weighted_by_time():
    name = "prices/ercot_rt_sced_lmp_hb_houston_2024-2025.parquet"
    series = read_series(validate(SeriesFile, {"file": str(DATA / name)} | keys_for(name)))
    start = pd.Timestamp("2024-08-01", tz="America/Chicago").timestamp()
    slots = series.resample(start + 900 * np.arange(31 * 96 + 1), "per MWh", start)
    assert slots.mean() == pytest.approx(
        FACTS[name]["series"][0]["time_weighted_mean_local_2024_08"]
    )
