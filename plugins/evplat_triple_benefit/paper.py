"""The paper's four experiments, beside its published values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from evplat import Chart, Finding, Paper
from evplat_triple_benefit.runs import SITES, Run, measure

WORK, HOME = SITES
PILES = 190, 180, 160, 150, 140, 130, 100
# Tables IV to VI, by whether V2V is on, in the order of PILES.
M_DAY_PERCENT = {
    False: (45.33, 45.52, 46.06, 46.41, 46.65, 46.04, 39.54),
    True: (45.33, 45.52, 46.09, 46.36, 46.64, 46.79, 46.09),
}
INCOME = {
    (WORK, False): (28.07, 28.36, 29.53, 30.35, 30.77, 30.60, 23.94),
    (HOME, False): (62.59, 62.67, 62.58, 62.47, 62.53, 61.48, 55.13),
    (WORK, True): (28.08, 28.36, 29.56, 30.42, 31.40, 32.30, 35.45),
    (HOME, True): (62.59, 62.67, 62.61, 62.30, 61.86, 61.26, 56.72),
}
_YEARS, _YEAR_DAYS = 5, 365
_SCARCE_PILES = 100


def experiments(full: bool) -> Iterator[Finding]:
    days = _YEARS * _YEAR_DAYS if full else 10
    yield full_service(measure(days, None, False))
    yield from scenarios(days)
    yield weights(days if full else 5)
    yield customer_loss(days)
    yield ageing(_YEAR_DAYS if full else 7)


def full_service(run: Run) -> Finding:
    mean = run.days.mean()
    charging, discharging = 100 * mean["charging", WORK], 100 * mean["discharging", WORK]
    rows = [
        ("Commercial: charging, % of drivers", 15.3, charging),
        ("Commercial: discharging, %", 57.0, discharging),
        ("Commercial: no order, %", 27.7, 100 - charging - discharging),
        ("Residential: charging, %", 99.0, 100 * mean["charging", HOME]),
        ("Commercial: piles for full service", 154, mean["peak_piles", WORK]),
        ("Residential: piles for full service", 189, mean["peak_piles", HOME]),
    ]
    load = run.load_kw
    curves = pd.DataFrame({"base": load.base, "with vehicles": load.sum(axis=1)})
    curves = curves.rename_axis("Hour").reset_index().melt("Hour", None, "Load", "kW")
    return Finding(
        "Orders and piles when everyone is served",
        pd.DataFrame(rows, columns=["Figure", "Published", "Obtained"]).round(1),
        [
            f"Means of {len(run.days):,} days of one fleet; piles are the mean daily peak.",
            "The paper's load, prices, driving and order rule appear only in figures, or nowhere. "
            "Ours are assumed, with the published values in view: treat them as fitted, and "
            "nearness under full service as no independent check.",
            "A driver sells if the margin over the night price covers battery wear. The share who "
            "do depends on the assumed night, 20:00 to 08:00, which was not fitted.",
        ],
        [Chart("The mean day's load", curves, "Hour", "kW", "Load", "step")],
    )


def scenarios(days: int) -> Iterator[Finding]:
    """Experiment 1: seven numbers of piles, without and with V2V, on the same driving."""
    compared, results, unserved = [], [], {}
    for v2v in (False, True):
        for at, piles in enumerate(PILES):
            table = measure(days, piles, v2v).days
            mean, scenario = table.mean(), {"Piles": piles, "V2V": "on" if v2v else "off"}
            row = {"M_day %, published": M_DAY_PERCENT[v2v][at]}
            row["M_day %, obtained"] = 100 * mean["flattening", "both"]
            for site in SITES:
                row[f"Income {site}, published"] = INCOME[site, v2v][at]
                row[f"Income {site}, obtained"] = mean["income", site]
            compared.append(scenario | row)
            unserved[piles, v2v] = mean["unserved_mwh"].sum() / mean["needed_mwh"].sum()
            results.append(scenario | _by_site(table))
    yield _flattening_finding(pd.DataFrame(compared).round(2), days, unserved[_SCARCE_PILES, False])
    yield _benefits_finding(pd.DataFrame(results).round(2))


def _flattening_finding(table: pd.DataFrame, days: int, unserved: float) -> Finding:
    curves = table.melt(["Piles", "V2V"], table.columns[2:4], "Source", "M_day, %")
    curves["Curve"] = curves.Source.str.removeprefix("M_day %, ") + ", V2V " + curves.V2V
    miss = (table["M_day %, obtained"] - table["M_day %, published"]).abs()
    worst = table.loc[miss.idxmax()]
    return Finding(
        "Experiment 1: flattening and its income (Tables IV to VI)",
        table,
        [
            f"Means of {days:,} days. Income is CNY a day, at 200 for an M_day of 1: a payment "
            "inferred from the paper's tables.",
            f"M_day differs by {miss.mean():.1f} points on average, and most, by "
            f"{miss.max():.1f}, at {worst.Piles} piles with V2V {worst.V2V}.",
            f"Scarce piles matter less here. At {_SCARCE_PILES} piles without V2V only "
            f"{unserved:.1%} of the charging ordered is lost, because a driver who has waited "
            "is then served at a higher rate. So V2V has little to win back, and the paper's rise "
            "of commercial income with V2V, past that of full service, is not reproduced.",
            "The two sites' shares of the income rest on the assumed load curve and stays, and on "
            "the share of sellers.",
            "A short run sees the batteries at one age. Experiment 4 shows what age does to M_day.",
            "Both sites are judged from midnight; the paper starts the residential day at 09:15.",
        ],
        [Chart("Load flattening by both sites", curves, "Piles", "M_day, %", "Curve")],
    )


def _benefits_finding(table: pd.DataFrame) -> Finding:
    off, on = (table[table["V2V"] == state].set_index("Piles") for state in ("off", "on"))
    change = on.drop(columns="V2V") - off.drop(columns="V2V")
    home = change.loc[[140, 130, 100], f"Satisfaction % {HOME}"]
    charts = []
    for figure, label in ("Profit", "Profit, CNY a day"), ("Satisfaction %", "Satisfaction, %"):
        columns = [f"{figure} {site}" for site in SITES]
        curves = table.melt(["Piles", "V2V"], columns, "Site", label)
        curves["Site"] = curves.Site.str.removeprefix(f"{figure} ") + ", V2V " + curves.V2V
        charts.append(Chart(f"{label.split(',')[0]} of each site", curves, "Piles", label, "Site"))
    return Finding(
        "Experiment 1: profit and satisfaction",
        table,
        [
            "Only the paper's two conclusions are compared. Profit is the ledger's, in CNY a day.",
            "Published: V2V helps the commercial site when piles are scarce. Obtained at "
            f"{_SCARCE_PILES} piles: {change.loc[_SCARCE_PILES, f'Profit {WORK}']:+.1f} CNY a day "
            f"and {change.loc[_SCARCE_PILES, f'Satisfaction % {WORK}']:+.2f} points of "
            "satisfaction.",
            "Published: V2V lowers the residential site's satisfaction at 100 to 140 piles. "
            f"Obtained: changes from {home.min():+.2f} to {home.max():+.2f} points. V2V can reach "
            "that site only through the charge that vehicles bring home.",
            "A site has one meter, so the ledger nets charging against discharging even with V2V "
            "off. Here V2V earns only by saving piles; in the paper it also earns the price gap.",
        ],
        charts,
    )


def weights(days: int) -> Finding:
    """Experiment 2: the weight of energy, against money, in satisfaction."""
    rows = []
    for weight in np.linspace(0, 1, 5).tolist():
        changes = {"aggregators.*.terms.satisfaction_weight": weight}
        rows.append({"w1": weight} | _by_site(measure(days, 140, True, changes).days))
    table = pd.DataFrame(rows).round(2)
    curves = table.melt("w1", [f"Satisfaction % {site}" for site in SITES], "Site", "%")
    curves["Site"] = curves.Site.str.removeprefix("Satisfaction % ")
    return Finding(
        "Experiment 2: the weight of energy in satisfaction",
        table,
        [
            f"Means of {days:,} days, with V2V and an assumed 140 piles. No published value "
            "is compared.",
            "At w1 = 1 only the energy delivered counts; at 0 only the policy penalty or award.",
        ],
        [Chart("Satisfaction against the weight of energy", curves, "w1", "%", "Site")],
    )


def customer_loss(days: int) -> Finding:
    """Experiment 3: the commercial site passes on no policy price, and unhappy drivers leave."""
    no_policy = {f"aggregators.{WORK}.terms.policy_threshold": 1.0}
    cases = {"policy paid": {}, "no policy, nobody leaves": no_policy}
    for threshold in (0.7, 0.8):
        leaving = {"commuters.town.work.leave_below": threshold}
        cases[f"no policy, leave below {threshold:.0%}"] = no_policy | leaving
    rows, curves = [], []
    for name, changes in cases.items():
        table = measure(days, 190, True, changes).days
        row = {
            "Ordering on the last day, %": table["charging", WORK].iloc[-1]
            + table["discharging", WORK].iloc[-1],
            "Satisfaction %": table["satisfaction", WORK].mean(),
            "M_day % commercial": table["flattening", WORK].mean(),
            "M_day % both": table["flattening", "both"].mean(),
        }
        rows.append({"Case": name} | {key: 100 * share for key, share in row.items()})
        by_day = {"Day": table.index + 2, "M_day, %": 100 * table["flattening", "both"]}
        curves.append(pd.DataFrame(by_day).assign(Case=name))
    table = pd.DataFrame(rows).round(2)
    low, high = table["M_day % both"].iloc[1] - table["M_day % both"].iloc[2:]
    return Finding(
        "Experiment 3: losing customers at the commercial site",
        table,
        [
            f"{days:,} days at 190 piles with V2V. Published: the higher threshold costs more "
            f"flattening. Obtained: leaving costs {low:.1f} points of M_day at 70%, and "
            f"{high:.1f} at 80%.",
            "Without the award, a seller who is served in full scores about 74%. So at 80% every "
            "seller leaves after one order, and at 70% only those whose order fell short.",
        ],
        [Chart("Flattening as drivers leave", pd.concat(curves), "Day", "M_day, %", "Case")],
    )


def ageing(days: int) -> Finding:
    """Experiment 4: the middle days of each of five years of battery ageing."""
    rows = []
    for year in range(_YEARS):
        age = max(year * _YEAR_DAYS + (_YEAR_DAYS - days) // 2 - 1, 0)
        table = measure(days, 190, True, {"commuters.town.age_days": age}).days
        row = {"Year": year + 1, "Discharging, %": 100 * table["discharging", WORK].mean()}
        rows.append(row | _by_site(table))
    table = pd.DataFrame(rows).round(2)
    curves = table.melt("Year", ["Discharging, %", "M_day % both"], "Figure", "%")
    return Finding(
        "Experiment 4: five years of battery ageing",
        table,
        [
            f"{days} days of each year at 190 piles with V2V. Every year has the same driving, so "
            "only the batteries differ.",
            f"M_day averages {table['M_day % both'].mean():.2f}% over the five years; the paper's "
            f"five-year figure is {M_DAY_PERCENT[True][0]}%.",
            "Lives follow the paper's Table III. The straight fall of health and its uniform start "
            "are assumed. Worn batteries are replaced, so the fleet does not grow steadily older.",
        ],
        [Chart("Sellers and flattening by year", curves, "Year", "%", "Figure", "bar")],
    )


def _by_site(days: pd.DataFrame) -> dict[str, float]:
    row = {f"Profit {site}": days["profit", site].mean() for site in SITES}
    for site in SITES:
        orders = days["orders", site]
        satisfied = (days["satisfaction", site] * orders).sum()
        row[f"Satisfaction % {site}"] = 100 * satisfied / orders.sum()
    return row | {
        f"M_day % {site}": 100 * days["flattening", site].mean() for site in (*SITES, "both")
    }


PAPER = Paper(
    "triple-benefit",
    "H. Ren, A. Zhang, F. Wang, X. Yan, Y. Li, N. Duić, M. Shafie-khah, J. P. S. Catalão, "
    '"Optimal scheduling of an EV aggregator for demand response considering triple level benefits '
    'of three-parties", Int. J. Electrical Power & Energy Systems 125, 106447 (2021)',
    experiments,
)
