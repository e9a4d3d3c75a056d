"""The paper's experiments, and a test of its shortcut."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from evplat import Chart, Finding, Paper, Scenarios
from evplat_igdt import paper_data as data
from evplat_igdt.horizons import decide
from evplat_igdt.options import Attitude

_CALIBRATION = (
    "Prices, loads, rewards and the fleet's size and tariff are fitted (see Inputs), so agreement "
    "with the paper is calibration and not proof."
)
_DEVIATION = "Deviation d"
_QUANTITIES = {
    "total": "Total profit, $",
    "partner": "Partner's profit, $",
    "aggregator": "Aggregator's profit, $",
    "horizon": "Horizon, %",
}


def experiments(full: bool) -> Iterator[Finding]:
    """The paper's whole size is quick, so `full` changes nothing."""
    yield Finding("Inputs", pd.DataFrame(data.INPUTS, columns=["Input", "Origin", "Value"]))
    yield cooperation()
    yield from risk(data.reduced_patterns(), list(data.OPPORTUNENESS))


def cooperation() -> Finding:
    def profits(**options: bool) -> np.ndarray:
        model = data.paper_model(data.average_pattern(), **options)
        best = model.solve()
        partner = model.partner_profit(best, model.price)
        return np.array([partner, model.profit(best) - partner])

    alone, together = profits(cooperate=False), profits()
    cases = {
        "Separate": (data.SEPARATE, alone),
        "Cooperating": (data.COOPERATING, together),
        "Gain": (np.subtract(data.COOPERATING, data.SEPARATE), together - alone),
    }
    rows = [
        (case, party, published[at], obtained[at])
        for case, (published, obtained) in cases.items()
        for at, party in enumerate(["Partner", "Aggregator"])
    ]
    gain = (
        f"Cooperation gains ${(together - alone).sum():,.0f} in all, against the paper's "
        f"${sum(data.COOPERATING) - sum(data.SEPARATE):,.0f}. Counting the drivers' elasticity "
        f"once for every hour gives ${(profits(sum_over_hours=True) - alone).sum():,.0f}. The gain "
        "is split equally, as the paper's text says and its table does not."
    )
    table = pd.DataFrame(rows, columns=["Case", "Party", "Published, $", "Obtained, $"])
    return Finding("Table 3: separate and cooperative profit", table, [gain, _CALIBRATION])


def risk(driving: Scenarios, deviations: list[float]) -> Iterator[Finding]:
    patterns = f"The fleet has {len(driving)} driving patterns. The paper's method is the shortcut."
    hopeful = _curves(driving, "opportunistic", deviations)
    notes = [
        f"{patterns} Profits are those at the most favourable prices within the horizon.",
        "The paper's row for d = 0 does not match the base profit that its other rows imply, "
        "$1,013,278.20. Here every row has the same base.",
        _CALIBRATION,
    ]
    yield _beside("Table 4: opportuneness", hopeful, data.OPPORTUNENESS, notes)
    wary = _curves(driving, "robust", deviations)
    notes = [
        f"{patterns} Profits are those at the least favourable prices within the horizon.",
        "The paper gives numbers only for d = 0.3.",
        _CALIBRATION,
    ]
    yield _beside("Robustness", wary, data.ROBUSTNESS, notes)
    yield _shortcut(wary)


def _curves(driving: Scenarios, attitude: Attitude, deviations: Iterable[float]) -> pd.DataFrame:
    """One row a method and deviation, with each party's profit at the extreme prices."""
    rows = []
    for method in ("Shortcut", "Exact"):
        model = data.paper_model(driving, shortcut=method == "Shortcut")
        base = model.solve()
        for deviation in deviations:
            decision = decide(model, base, attitude, deviation)
            schedule, horizon = decision.schedule, decision.horizon
            price = model.extreme_price(schedule, -horizon if attitude == "robust" else horizon)
            total, partner = model.profit(schedule, price), model.partner_profit(schedule, price)
            worst = model.profit(schedule) - horizon * np.abs(model.price * schedule.net_mw).sum()
            rows.append((method, deviation, total, partner, total - partner, 100 * horizon, worst))
    return pd.DataFrame(rows, columns=["Method", _DEVIATION, *_QUANTITIES.values(), "worst"])


def _beside(
    title: str,
    curves: pd.DataFrame,
    published: Mapping[float, tuple[float, float, float, float]],
    notes: list[str],
) -> Finding:
    rows = [("Published", d, *row[:3], 100 * row[3]) for d, row in published.items()]
    obtained = curves.drop(columns="worst")
    both = pd.concat([pd.DataFrame(rows, columns=obtained.columns), obtained], ignore_index=True)
    subject = title.rpartition(": ")[2].capitalize()
    charts = [
        Chart(f"{subject}: {name}", both, _DEVIATION, _QUANTITIES[key], "Method")
        for key, name in (
            ("horizon", "horizon"),
            ("partner", "the partner at the extreme prices"),
            ("aggregator", "the aggregator at the extreme prices"),
        )
    ]
    return Finding(title, both.sort_values(_DEVIATION, kind="stable"), notes, charts)


def _shortcut(robust: pd.DataFrame) -> Finding:
    shortcut, exact = (
        robust[robust.Method == name].set_index(_DEVIATION) for name in ("Shortcut", "Exact")
    )
    floor, horizon = shortcut[_QUANTITIES["total"]], _QUANTITIES["horizon"]
    table = pd.DataFrame(
        {
            "Exact horizon, %": exact[horizon],
            "Shortcut's horizon, %": shortcut[horizon],
            "Floor, $": floor,
            "Shortcut's true worst, $": shortcut.worst,
            "Below the floor, $": floor - shortcut.worst,
        }
    ).reset_index()
    note = (
        "The shortcut lowers every price together. In hours when the pair buys, a rise hurts "
        "instead, so prices within its own horizon can take its schedule below the floor. The "
        "paper does not make this comparison."
    )
    title = "True worst profit under the shortcut"
    chart = Chart(
        "How far the shortcut can miss its floor", table, _DEVIATION, "Below the floor, $"
    )
    return Finding(title, table, [note], [chart])


PAPER = Paper(
    "igdt-cooperation",
    "P. Aliasghari, B. Mohammadi-Ivatloo and M. Abapour, Risk-based cooperative scheduling of "
    "demand response and electric vehicle aggregators, Scientia Iranica, Transactions D (2019)",
    experiments,
)
