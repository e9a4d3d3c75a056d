"""The words and tables of `evplat size`, for the terminal and the report."""

from typing import Any

import pandas as pd

from evplat.report.numbers import counted
from evplat.report.sources import ReportedSizing

SIZE_NAMES = {
    "connection_kw": "Connection, kW",
    "battery_kwh": "Battery, kWh",
    "battery_kw": "Battery, kW",
    "solar_kw": "Solar, kW",
    "chargers": "Chargers",
}
_PRICE_NAMES = {"per_kwh": "per kWh", "per_kw": "per kW", "fixed_cost": "fixed"}
_BASELINES = {"nothing": "Doing nothing", "managed": "Managed charging alone"}


def answer(study: ReportedSizing) -> str:
    summary = study.summary
    best, money = summary["recommended"], summary["currency"]
    advice = "Buy nothing"
    if purchases := _purchases(best, summary["present"]):
        advice = f"Buy {_joined(purchases)}, for {best['investment']:,.0f} {money}"
    return (
        f"{advice}. Under {best['strategy']}, the site then costs {best['annual_cost']:,.0f} "
        f"{money} a year in all, with {_service(best)}."
    )


def findings(study: ReportedSizing) -> list[str]:
    """What is saved, how the optimum fared under the strategy, and what does not pay."""
    summary, sentences = study.summary, []
    money, proof = summary["currency"], summary["proof"]
    for name in ("managed", "nothing"):
        against = summary["against"][name]
        if abs(saving := against["annual_saving"]) >= 1:
            sentence = (
                f"That is {abs(saving):,.0f} {money} a year {'less' if saving > 0 else 'more'} "
                f"than {_BASELINES[name].lower()}, which has {_service(summary[name])}."
            )
            if round(fines := against["annual_fines_avoided"]) > 0:
                sentence += f" Fines avoided (terms.unserved_price) count {fines:,.0f} in that."
            if years := against["payback_years_without_fines"]:
                sentence += f" The bill alone pays it back in {years:.1f} years."
            sentences.append(sentence)
    fate = "so they hold" if proof == summary["recommended"] else "so they give way"
    sentences.append(
        f"With foresight the best sizes would cost {summary['annual_cost']:,.0f} {money} a year. "
        f"Under {proof['strategy']} they cost {proof['annual_cost']:,.0f} with {_service(proof)}, "
        f"{fate}."
    )
    for kind, prices in summary["break_even"].items():
        key = "battery_kwh" if kind == "battery" else "solar_kw"
        if summary["recommended"][key] <= summary["present"][key]:
            sentences.append(_break_even(kind, prices, summary))
            if prices["share"] + 0.01 < (share := prices.get("share_under_strategy", 0.0)) < 1:
                sentences[-1] += f" As a buffer for {proof['strategy']}, one would at {share:.0%}."
    sentences.append(
        f"The data cover {counted(summary['days'], 'day')}, or {100 * summary['year_share']:,.3g}% "
        "of a year."
    )
    return sentences


def pasted(study: ReportedSizing) -> str:
    summary = study.summary
    lead = "With these lines, the case" if summary["case_lines"] else "As it is, the case"
    return (
        f"{lead} runs to a bill of {summary['recommended']['bill']:,.2f} {summary['currency']} "
        f"over its {counted(summary['days'], 'day')}."
    )


def options(study: ReportedSizing) -> pd.DataFrame:
    """The options that differ, by their names in words."""
    summary, rows = study.summary, study.options.set_index("option")
    names = _BASELINES | {
        "optimum": "Best with foresight",
        "proof": f"Those sizes under {summary['proof']['strategy']}",
        "recommended": "Recommended",
    }
    if summary["proof"] == summary["recommended"]:
        rows = rows.drop("proof")
    return rows.rename(index=names)


def options_table(study: ReportedSizing) -> pd.DataFrame:
    rows, money = options(study), study.summary["currency"]
    lines = {"Strategy": rows.strategy}
    lines |= {
        name: rows[key].map(_size)
        for key, name in SIZE_NAMES.items()
        if key in study.summary["present"]
    }
    amounts = {
        "investment": f"Investment, {money}",
        "annual_equipment": "Equipment, a year",
        "annual_bill": "Bill, a year",
        "annual_fines": "Fines, a year",
        "annual_other": "Other costs less income, a year",
        "annual_cost": f"In all, {money} a year",
        "peak_kw": "Peak, kW",
        "sessions_short": "Drivers short",
        "unserved_kwh": "Unserved, kWh",
        "trips_failed": "Trips failed",
    }
    for key, name in amounts.items():
        whole = rows[key].astype(float).fillna(0).round().astype(int)
        if whole.any() or key in ("annual_cost", "sessions_short"):
            lines[name] = whole
    return _turned(pd.DataFrame(lines), "")


def returns_table(study: ReportedSizing) -> pd.DataFrame:
    summary, rows = study.summary, {}
    money = summary["currency"]
    has_fines = any(round(one["annual_fines_avoided"]) for one in summary["against"].values())
    for name, figures in summary["against"].items():
        rate = figures["rate_of_return"]
        rows[_BASELINES[name]] = {
            f"Further investment, {money}": round(figures["investment"]),
            "Running costs saved, a year": round(figures["annual_cash_saving"]),
            "Saved after equipment, a year": round(figures["annual_saving"]),
            "Payback, years": _years(figures["payback_years"]),
            f"Net present value at {100 * summary['discount_rate']:g}%": round(
                figures["net_present_value"]
            ),
            "Over years": f"{figures['horizon_years']:g}",
            "Rate of return": "-" if rate is None else f"{rate:.1%}",
        }
        if has_fines:
            rows[_BASELINES[name]] |= {
                "Fines avoided, counted above": round(figures["annual_fines_avoided"]),
                "Payback without them, years": _years(figures["payback_years_without_fines"]),
            }
    return _turned(pd.DataFrame.from_dict(rows, orient="index"), "Recommended, against")


def _turned(table: pd.DataFrame, corner: str) -> pd.DataFrame:
    """The table transposed, which suits a narrow screen."""
    return table.astype(object).T.rename_axis(index=corner, columns=None).reset_index()


def _purchases(sizes: dict[str, Any], present: dict[str, float]) -> list[str]:
    added = {key: sizes[key] - size for key, size in present.items() if sizes[key] > size}
    more = {key: " more" * bool(size) for key, size in present.items()}
    parts = []
    if "connection_kw" in added:
        larger = "larger " * bool(more["connection_kw"])
        parts.append(f"a {larger}connection of {_size(sizes['connection_kw'])} kW")
    if added.keys() & {"battery_kwh", "battery_kw"}:
        kwh, kw = (_size(added.get(key, 0)) for key in ("battery_kwh", "battery_kw"))
        parts.append(f"a {'further ' * bool(more['battery_kwh'])}battery of {kwh} kWh at {kw} kW")
    if "solar_kw" in added:
        parts.append(f"{_size(added['solar_kw'])} kW{more['solar_kw']} of solar")
    if "chargers" in added:
        parts.append(counted(round(added["chargers"]), f"{more['chargers']} charger".strip()))
    return parts


def _break_even(kind: str, prices: dict[str, float], summary: dict[str, Any]) -> str:
    subject = "A battery" if kind == "battery" else "Solar"
    if summary["present"]["battery_kwh" if kind == "battery" else "solar_kw"]:
        subject = f"More {kind}"
    if prices["share"] < 0.005:
        return f"{subject} does not pay. With foresight it would save nothing, at any price."
    listed = [f"{prices[key]:,.0f} {name}" for key, name in _PRICE_NAMES.items() if key in prices]
    return (
        f"{subject} does not pay. With foresight it would begin to at {prices['share']:.0%} of its "
        f"price: {_joined(listed)}, in {summary['currency']}."
    )


def _service(figures: dict[str, Any]) -> str:
    if figures["trips_failed"]:
        return f"{counted(int(figures['trips_failed']), 'trip')} failing"
    if not figures["sessions_short"]:
        return "no trip failing" if figures["trips_failed"] == 0 else "no driver short"
    return f"{figures['sessions_short']:,} of {figures['sessions']:,} drivers short"


def _years(payback: float | None) -> str:
    return "never" if payback is None else f"{payback:.1f}"


def _size(size: float) -> str:
    return f"{size:,.0f}" if size >= 1000 else f"{size:.4g}"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
