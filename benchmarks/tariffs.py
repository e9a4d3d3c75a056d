"""Compare monthly bills under Utility Rate Database records with NREL's System Advisor Model.

Each record is billed for a year of random quarter-hourly load and solar. SAM's year starts on a
Monday and has no clock change, as 2018 in UTC does. It needs `nrel-pysam`.
"""

import argparse
import copy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from PySAM import Utilityrate5, UtilityRateTools

import evplat
from evplat.tariffs.records import read_record

TIMES = pd.date_range("2018-01-01", "2019-01-01", freq="15min", tz="UTC", inclusive="left")
NET_BILLING = 2
# SAM leaves the first out as well, and is set to net billing.
IGNORED = ["demandreactivepowercharge", "dgrules"]


def sam_bills(path: Path, load_kw: np.ndarray, solar_kw: np.ndarray) -> np.ndarray:
    record = copy.deepcopy(read_record(path, None))
    rates = UtilityRateTools.URDBv8_to_ElectricityRates(record)
    # Its converter knows only the newer name.
    rates.setdefault("ur_monthly_fixed_charge", record.get("fixedmonthlycharge", 0))
    model = Utilityrate5.new()
    model.ElectricityRates.assign(
        rates | {"ur_metering_option": NET_BILLING, "rate_escalation": [0]}
    )
    model.Lifetime.assign(
        {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0}
    )
    model.SystemOutput.assign({"gen": solar_kw.tolist(), "degradation": [0]})
    model.Load.load = load_kw.tolist()
    model.execute()
    return np.array(model.Outputs.year1_monthly_utility_bill_w_sys)


def evplat_bills(path: Path, load_kw: np.ndarray, solar_kw: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "site.csv"))
        pd.DataFrame({"time": TIMES, "load": load_kw, "solar": solar_kw}).to_csv(file, index=False)
        site = {
            "strategy": "uncontrolled",
            "fleet": {"vehicles": 0},
            "building_kw": {"file": file, "column": "load"},
            "solar_kw": {"file": file, "column": "solar"},
            "terms": {"tariff": {"file": str(path.resolve()), "ignore": IGNORED}},
        }
        case = {
            "currency": "USD",
            "time": {"start": "2018-01-01", "days": 365, "step_minutes": 15},
            "market": {"kind": "historical", "day_ahead_price": 0},
            "aggregators": {"site": site},
        }
        days = evplat.run(evplat.load_case(case)).days
    return -days.groupby(days.day.str[:7]).profit.sum().to_numpy()


def main() -> int:
    example = evplat.bundled("cases") / "data" / "synthetic-tariff.json"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=[example])
    rng = np.random.default_rng(1)
    load_kw = rng.gamma(6, 12, len(TIMES))
    daylight = np.clip(np.sin((TIMES.hour.to_numpy() - 6) * np.pi / 12), 0, None)
    solar_kw = daylight * rng.uniform(0, 90, len(TIMES))
    worst = 0.0
    print("| Record | evplat, a year | SAM | Largest monthly difference |\n|---|--:|--:|--:|")
    for path in parser.parse_args().files:
        ours, theirs = evplat_bills(path, load_kw, solar_kw), sam_bills(path, load_kw, solar_kw)
        difference = np.abs(ours - theirs).max()
        print(f"| {path.name} | {ours.sum():,.2f} | {theirs.sum():,.2f} | {difference:.4f} |")
        worst = max(worst, difference)
    return int(worst > 0.01)


if __name__ == "__main__":
    sys.exit(main())
