"""A site's own series, in the units in which meters, inverters and grid operators give them."""

import numpy as np
import pandas as pd
import pytest

import evplat
from exports import read, save

TIMES = pd.date_range("2025-06-02", periods=96, freq="15min", tz="UTC")
KW = 40 + 25 * np.sin(np.arange(96) / 7).round(2)


def column(folder, name, values, time="Time", times=TIMES):
    return save(folder, pd.DataFrame({time: times, name: values}).to_csv(index=False))


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("Power (W)", 1000),
        ("active_power_w", 1000),
        ("Energy Produced (Wh)", 250),
        ("Load [GW]", 1e-6),
        ("Demand GWh", 0.25e-6),
    ],
)
def test_watts_and_gigawatts_are_converted(name, factor, tmp_path):
    series = read(column(tmp_path, name, KW * factor))
    assert series.converted("kW") == pytest.approx(KW)
    assert series.converted("MW") == pytest.approx(KW / 1000)
    assert series.findings.warnings == []


@pytest.mark.parametrize("name", ["Irradiance (W/m2)", "GHI Wh/m2", "Zone W", "Price (W)"])
def test_other_uses_of_the_letter_are_no_unit(name, tmp_path):
    assert read(column(tmp_path, name, KW)).unit is None


@pytest.mark.parametrize(("scale", "times"), [(0.001, 1), (0.002, 2), (2.0, 2), (-1.0, -1)])
def test_a_case_that_converts_by_scale_keeps_its_meaning(scale, times, tmp_path):
    series = read(column(tmp_path, "Power (W)", KW * 1000), scale=scale)
    assert series.converted("kW") * scale == pytest.approx(KW * times)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("Carbon Intensity gCO₂eq/kWh (direct)", 1),
        ("gco2_kwh", 1),
        ("kg CO2e per kWh", 1e-3),
        ("Emissions (t/MWh)", 1e-3),
        ("MOER lbs/MWh", 2.2046226),
    ],
)
def test_carbon_intensity_comes_in_kg_per_mwh(name, factor, tmp_path):
    path = column(tmp_path, name, 8 * KW * factor)
    assert read(path).converted("") == pytest.approx(8 * KW)
    assert "carbon_kg_per_mwh" in evplat.inspect(path)["case_lines"]


@pytest.mark.parametrize("time", ["Time", "Interval end"])
def test_a_meters_running_total_is_refused_until_it_is_named(time, tmp_path):
    times = TIMES.append(TIMES[-1:].shift(1))
    readings = 12_000 + np.r_[0, KW.cumsum()] / 4
    path = column(tmp_path, "Import (kWh)", readings, time, times)
    with pytest.raises(evplat.InputError, match='Set unit = "cumulative kWh"'):
        read(path).converted("kW")
    edges_s = times.as_unit("s").asi8
    series = read(path, unit="cumulative kWh")
    assert series.resample(edges_s, "kW", needed_from=edges_s[0]) == pytest.approx(KW)


def test_a_new_meter_or_a_missing_reading_leaves_a_gap(tmp_path):
    path = column(tmp_path, "kWh", [50, 51, 0, 2, 7, 8], times=TIMES[[0, 1, 2, 3, 5, 6]])
    expected = [1, np.nan, 2, np.nan, 1, np.nan]
    assert read(path, unit="cumulative kWh").values == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "key"),
    [("Office (kW)", "building_kw"), ("PV (W)", "solar_kw"), ("Load (MW)", "load_mw")],
)
def test_inspect_offers_the_key_that_a_series_is_likely_for(name, key, tmp_path):
    assert f"\n{key} = " in evplat.inspect(column(tmp_path, name, KW))["case_lines"]


@pytest.mark.parametrize(("legend", "unit"), [("", None), ("P: PV system power (W)", "W")])
def test_a_legend_below_the_table_gives_the_unit_and_a_plants_size_does_not(legend, unit, tmp_path):
    rows = pd.DataFrame({"time": TIMES, "P": 1000 * KW}).to_csv(index=False)
    assert read(save(tmp_path, f"Nominal power (kWp): 100\n{rows}\n{legend}\n")).unit == unit
