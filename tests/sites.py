"""Small sites whose sessions a test lists itself."""

import pandas as pd

import evplat


def site_case(folder, sessions, start="2025-03-01", days=1, step=60, **keys):
    """Aggregator `a` with 10 kW chargers, and energy at no price.

    `sessions` are (arrival, departure, kWh), in hours from the start. Keys use `__` for dots, and
    belong to the aggregator unless they start with a table of the case.
    """
    zone = keys.get("time__timezone", "UTC")
    origin = pd.Timestamp(start, tz=zone).tz_convert("UTC")
    # The log reaches past both ends of the run, as a real one does.
    rows = [
        [*((origin + pd.Timedelta(hours=hour)).isoformat() for hour in stay), kwh]
        for *stay, kwh in [(-2000, -1999, 1), *sessions, (24 * days + 50, 24 * days + 51, 1)]
    ]
    log = folder / "log.csv"
    pd.DataFrame(rows, columns=["arrival", "departure", "energy_kwh"]).to_csv(log, index=False)
    fleet = {"sessions": {"file": str(log)}, "charger_kw": 10}
    fleet = fleet if sessions else {"vehicles": 0}
    base = {
        "time": {"start": start, "days": days, "step_minutes": step},
        "market": {"kind": "historical", "day_ahead_price": 0},
        "aggregators": {"a": {"strategy": "uncontrolled", "fleet": fleet}},
    }
    own = ("time", "market", "network", "feeders", "reserve", "currency")
    changes = {
        ("" if key.startswith(own) else "aggregators.a.") + key.replace("__", "."): value
        for key, value in keys.items()
    }
    return evplat.load_case(base, changes)


def figures(results):
    return results.summary["aggregators"]["a"]


def notes(results):
    return "\n".join(results.summary["notes"])


def series_file(path, start, values, step=60):
    times = pd.date_range(start, periods=len(values), freq=f"{step}min", tz="UTC")
    pd.DataFrame({"time": times, "value": values}).to_csv(path, index=False)
    return {"file": str(path)}
