"""A column's name is checked against what it holds."""

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat.case.messages import validate
from evplat.readers.sessions import read_sessions
from evplat.readers.sources import SessionsFile
from exports import as_csv, market_days, read, save

DAYS = market_days("2025-05-14", [60, 60])
ARRIVALS = pd.date_range("2025-05-14 18:07", periods=12, freq="1441min")
HOURS = np.arange(12) / 2 + 2
KWH = 30.25 - np.arange(12) % 5 * 3.1


def series(tmp_path, name, values=DAYS.price, **columns):
    return save(tmp_path, as_csv({"Time": DAYS.start} | columns, DAYS.assign(price=values), name))


def log(tmp_path, **columns):
    stay = {"Start": ARRIVALS, "End": ARRIVALS + pd.to_timedelta(HOURS, "h")}
    path = save(tmp_path, pd.DataFrame(stay | columns).to_csv(index=False))
    return evplat.inspect(path, timezone="UTC")


@pytest.mark.parametrize(
    ("name", "columns", "unit"),
    [
        ("Price", {"Unit": "MWh"}, "per MWh"),
        ("Capacity price (MW)", {}, "per MWh"),
        ("Strompreis kWh", {}, "per kWh"),
        ("Tariff 1 (kWh)", {}, "kWh"),
        ("Price-sensitive demand (MW)", {}, "MW"),
        ("Scenario 1 (MW)", {}, "MW"),
        ("Consumption (kWh)", {"Currency": "EUR"}, "kWh"),
    ],
)
def test_a_unit_beside_a_price_is_what_the_price_is_for(tmp_path, name, columns, unit):
    found = evplat.inspect(series(tmp_path, name, **columns))
    assert (found["unit"], "day_ahead_price" in found["case_lines"]) == (unit, "per" in unit)


@pytest.mark.parametrize(
    ("name", "wanted", "cause"),
    [
        ("Price", "MW", "is named as a price"),
        ("Total load", "per MWh", "is named as a load"),
        ("Spot volume (MWh)", "per MWh", "is in MWh"),
    ],
)
def test_prices_and_loads_do_not_pass_for_each_other(tmp_path, name, wanted, cause):
    path = series(tmp_path, name, DAYS.price * 400)
    with pytest.raises(evplat.InputError, match=cause):
        read(path).converted(wanted)
    assert read(path, unit=wanted).converted(wanted) == pytest.approx(DAYS.price * 400)


@pytest.mark.parametrize(("factor", "like"), [(400, "a load"), (1e-3, "a price per kWh")])
def test_prices_of_an_unlikely_size_are_named(tmp_path, factor, like):
    found = evplat.inspect(series(tmp_path, "Price (EUR/MWh)", DAYS.price * factor))
    assert f"looks like {like}" in found["warnings"][0]


def test_a_tail_of_zeros_is_named_but_a_night_without_sun_is_not(tmp_path):
    path = series(tmp_path, "EUR/MWh", DAYS.price.where(DAYS.index < 24, 0))
    assert "24 zeros, the 24 hours from 2025-05-14 22:00 UTC" in evplat.inspect(path)["warnings"][0]
    solar = DAYS.price.where(DAYS.start.dt.hour.between(6, 18), 0)
    assert evplat.inspect(series(tmp_path, "Solar (MW)", solar))["warnings"] == []


@pytest.mark.parametrize(
    ("power", "verdict"),
    [(KWH, "holds the energy"), (KWH * 1000, "holds the energy"), (2, "is too low"), (22, None)],
)
def test_a_power_that_is_no_limit(tmp_path, power, verdict):
    found = log(tmp_path, **{"Energy (kWh)": KWH, "Max power": power})
    assert ("power" in found["understood"]) == (verdict is None)
    assert verdict is None or verdict in found["warnings"][-1]


@pytest.mark.parametrize("parts", ["shares", "count", "total"])
def test_a_session_in_several_rows(tmp_path, parts):
    rows = []
    for at, (arrival, hours, kwh) in enumerate(zip(ARRIVALS, HOURS, KWH, strict=True)):
        energies = {"shares": [0.5, 0.3, 0.2], "count": [0.5, 0.8, 1], "total": [1, 1, 1]}[parts]
        times = [{"Plug in": arrival}, {}, {"Plug out": arrival + pd.Timedelta(hours=hours)}]
        for share, time in zip(energies, times, strict=True):
            rows.append({"Station id": 1, "Session id": at, "kWh": share * kwh} | time)
    found = evplat.inspect(save(tmp_path, pd.DataFrame(rows).to_csv(index=False)))
    assert (found["valid"], found["median_stay_h"]) == (12, np.median(HOURS))
    assert found["total_kwh"] == pytest.approx(KWH.sum())


def test_a_power_limit_shows_that_the_energy_is_in_wh(tmp_path):
    found = log(tmp_path, **{"Energy (kWh)": KWH * 40, "Max power (kW)": 3.7})
    assert found["warnings"][-1].endswith('set unit = "Wh".')


def test_one_session_in_json_is_not_the_series_of_its_readings(tmp_path):
    readings = [{"time": str(time), "energy": 1.5} for time in DAYS.start]
    session = {"start": str(ARRIVALS[0]), "end": str(ARRIVALS[1]), "kWh": 9, "readings": readings}
    for content in (session, {"data": [session]}):
        assert evplat.inspect(save(tmp_path, content))["total_kwh"] == 9


def test_each_session_keeps_its_place(tmp_path):
    columns = {"Arrival": ARRIVALS[2::-1], "Duration (h)": 2, "kWh": [5, 0, 7]}
    table = pd.DataFrame(columns | {"Station": list("abc"), "Node": list("xyz")})
    source = {"file": str(save(tmp_path, table.to_csv(index=False)))}
    for keys, places in (({}, "ca"), ({"place": "node"}, "zx")):
        assert read_sessions(validate(SessionsFile, source | keys)).places.tolist() == list(places)
