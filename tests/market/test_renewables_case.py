"""cases/renewables.toml, and the recipe of its weather."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import evplat
from support import CASES


def synthetic_weather(days=30):
    """Shares of capacity, and load over its forecast. Each error lingers for some hours."""
    rng = np.random.default_rng(1)
    times = pd.date_range("2025-06-02", periods=24 * days, freq="h", tz="UTC", name="time")
    hour = times.hour.to_numpy() + 0.5

    def drift(memory):
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(times)))

    wind = 0.45 + 0.2 * np.cos((hour - 3) * np.pi / 12) + 0.15 * drift(0.97)
    sun = np.maximum(np.cos((hour - 12.5) * np.pi / 15), 0) ** 1.5
    clearness = np.clip(0.75 + 0.12 * drift(0.95), 0.2, 1)
    shares = {
        "wind_forecast": wind,
        "wind_actual": wind + 0.07 * drift(0.8),
        "solar_forecast": sun * clearness,
        "solar_actual": sun * (clearness + 0.07 * drift(0.7)),
    }
    table = pd.DataFrame(shares, times).clip(0, 1)
    return table.assign(load_actual=1 + 0.015 * drift(0.8)).round(3)


def test_the_weather_file_follows_its_recipe():
    stored = pd.read_csv(CASES / "data" / "synthetic-weather.csv", index_col=0, parse_dates=True)
    pd.testing.assert_frame_equal(stored, synthetic_weather(), check_freq=False)


def test_flexible_charging_cuts_curtailment():
    def curtailed_mwh(strategy):
        changes = {
            "time.days": 1,
            "aggregators.*.strategy": strategy,
        }
        results = evplat.run(evplat.load_case(CASES / "renewables.toml", changes))
        assert results.summary["system"]["shed_mwh"] == 0
        figures = results.aggregators
        assert figures.charged_mwh.sum() == pytest.approx(figures.needed_mwh.sum(), rel=0.01)
        return results.summary["system"]["curtailed_mwh"]

    assert curtailed_mwh("perfect-foresight") < 0.8 * curtailed_mwh("uncontrolled")
