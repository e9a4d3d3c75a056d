"""`cases/forward.toml`: where its prices come from, and what raising `beta` does there."""

import numpy as np
import pandas as pd

import evplat
from support import CASES

SHAPE = [78, 74, 72, 72, 75, 86, 108, 132, 138, 116, 94, 78]
SHAPE += [68, 64, 68, 82, 104, 132, 152, 146, 124, 104, 92, 84]


def synthetic_prices(paths=8, days=63):
    """The recipe of `cases/data/forward-prices.csv`, as its case file describes it."""
    times = pd.date_range("2024-12-09", periods=24 * days, freq="h", tz="UTC", name="time")
    columns = {}
    for path in range(1, paths + 1):
        rng = np.random.default_rng(path)
        level = 0.35 * rng.standard_normal(days)
        for day in range(1, days):
            level[day] = 0.7 * level[day - 1] + np.sqrt(1 - 0.7**2) * level[day]
        spike = np.where(rng.random(days) < 0.04, 2.5, 1.0)
        daily = np.exp(level - 0.35**2 / 2) * spike
        columns[f"synthetic_{path}"] = np.outer(daily, SHAPE).ravel() + rng.normal(0, 8, len(times))
    return pd.DataFrame(columns, times).round().astype(int)


def test_the_price_file_follows_its_recipe():
    stored = pd.read_csv(CASES / "data" / "forward-prices.csv", index_col="time", parse_dates=True)
    pd.testing.assert_frame_equal(stored, synthetic_prices(), check_freq=False, check_dtype=False)


def test_raising_beta_trades_expected_profit_for_cvar():
    keys = [
        {"time.days": 7, "aggregators.*.options.cvar-forward-pool.beta": beta} for beta in (0, 5)
    ]
    neutral, averse = (
        evplat.run(evplat.load_case(CASES / "forward.toml", one)).aggregators for one in keys
    )
    assert (averse.planned_profit < neutral.planned_profit - 50).all()
    assert (averse.planned_cvar > neutral.planned_cvar + 50).all()
    assert (averse.forward_mwh > neutral.forward_mwh).all()
    assert (averse.served_share == 1).all()
