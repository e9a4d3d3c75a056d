"""A study in a sentence and a few tables, for the terminal and the report alike."""

import numpy as np
import pandas as pd

from evplat.errors import listing
from evplat.report.numbers import number
from evplat.report.sources import ReportedStudy

# A metric's label, and the factor at which it is shown. `$` stands for the currency.
LABELS = {
    "profit": ("Profit, $", 1),
    "cost_per_mwh": ("Energy cost, $/MWh", 1),
    "served_share": ("Drivers served, %", 100),
    "won_share": ("Drivers won, %", 100),
    "unserved_mwh": ("Unserved, MWh", 1),
    "side_income": ("Side income, $", 1),
    "partner_profit": ("Partner's profit, $", 1),
    "paid_at_cap": ("Paid at the cap, $", 1),
    "peak_mw": ("Peak, MW", 1),
    "shed_mwh": ("Shed, MWh", 1),
    "foresight_gap": ("Gap to foresight, $", 1),
    "foresight_gap_per_mwh": ("Energy cost above foresight, $/MWh", 1),
    "off_award_mwh": ("Off the award, MWh", 1),
    "worst_days_profit": ("Worst 5% of days, $", 1),
    "satisfaction": ("Satisfaction, %", 100),
    "flattening": ("Flattening, %", 100),
    "generation_cost": ("Generation cost, $", 1),
    "peak_price": ("Peak price, $/MWh", 1),
    "feeder_added_violations": ("Added feeder violations", 1),
    "feeder_unconverged_slots": ("Unconverged slots", 1),
    "simulate_s": ("Run time, s", 1),
}
_MAIN = 10
_HIDDEN_IF_ALWAYS = dict.fromkeys(
    (
        "unserved_mwh",
        "side_income",
        "partner_profit",
        "paid_at_cap",
        "shed_mwh",
        "feeder_unconverged_slots",
    ),
    0,
) | {"won_share": 1}


def metric_label(study: ReportedStudy, metric: str) -> str:
    return LABELS[metric][0].replace("$", study.summary["currency"])


def lead_metric(study: ReportedStudy) -> str:
    return next(
        metric
        for metric in ("profit", "generation_cost", "peak_price")
        if metric in set(study.comparison.metric)
    )


def variant_names(study: ReportedStudy) -> dict[str, str]:
    return {
        name: f"{name} (sees the future)" if own["foresight"] else name
        for name, own in study.summary["variants"].items()
    }


def answer(study: ReportedStudy) -> str:
    metric, variants, currency = (
        lead_metric(study),
        study.summary["variants"],
        study.summary["currency"],
    )
    means, rows = (
        study.means(),
        study.comparison[study.comparison.metric == lead_metric(study)].set_index("variant"),
    )
    if metric != "profit":
        return (
            f"{means[metric].idxmin()} has the lowest {metric.replace('_', ' ')}: "
            f"{number(means[metric].min())} {currency}."
        )
    fair = [name for name in means.index if not variants[name]["foresight"]] or list(means.index)
    best = means.profit[fair].idxmax()
    own, row = means.loc[best], rows.loc[best]
    text = (
        f"{best} earns the most: {number(own.profit)} {currency}"
        if own.profit >= 0
        else f"{best} costs the least: {number(-own.profit)} {currency}"
    )
    if best != means.index[0]:
        text += (
            f", {number(abs(row.diff_mean))} {currency} "
            f"{'better' if row.diff_mean >= 0 else 'worse'} than {means.index[0]}"
        )
        text += ", which is within noise" if row.within_noise is True else ""
    caveats = [
        f"leaves {1 - own.get('served_share', 1):.1%} of drivers short"
        * bool(own.get("served_share", 1) < 0.9995),
        f"wins only {own.get('won_share', 1):.0%} of drivers"
        * bool(own.get("won_share", 1) < means.get("won_share", pd.Series([1])).max() - 0.005),
        f"has {number(own.side_income)} {currency} of side income" * bool(own.side_income > 1e-6),
        f"sheds {number(own.shed_mwh)} MWh of load" * bool(own.shed_mwh > 1e-6),
        "is in doubt, as noted below" * bool(variants[best]["doubts"]),
    ]
    return text + "." + (f" It {' and '.join(filter(None, caveats))}." if any(caveats) else "")


def tables(study: ReportedStudy) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The main figures, the paired differences, and the other figures."""
    means, names = study.means(), variant_names(study)
    heading = "Strategy" if study.summary["kind"] == "compare" else "Variant"

    def table(metrics: list[str]) -> pd.DataFrame:
        shown = [
            one
            for one in metrics
            if one in means
            and not np.allclose(means[one], _HIDDEN_IF_ALWAYS.get(one, np.nan), rtol=0, atol=1e-9)
        ]
        columns = {metric_label(study, one): means[one] * LABELS[one][1] for one in shown}
        return (
            pd.DataFrame(columns, index=means.index)
            .rename(index=names)
            .rename_axis(heading)
            .reset_index()
        )

    lead = lead_metric(study)
    rows = study.comparison[study.comparison.metric == lead].iloc[1:]
    differences = pd.DataFrame(
        {
            heading: rows.variant.map(names),
            f"{metric_label(study, lead)}, against {means.index[0]}": rows.diff_mean,
        }
    )
    if study.summary["seeds"] > 1:
        verdict = rows.within_noise.map({True: "within noise", False: "beyond noise"})
        differences = differences.assign(
            **{"95% from": rows.diff_ci_low, "to": rows.diff_ci_high, "Verdict": verdict}
        )
    main = list(dict.fromkeys([lead, *list(LABELS)[:_MAIN]]))
    return table(main), differences, table([one for one in LABELS if one not in main])


def method(study: ReportedStudy) -> str:
    summary = study.summary
    seeds, subjects = summary["seeds"], summary["subjects"]
    text = f"{summary['days']:,} day{'s' * (summary['days'] > 1)}"
    text += f", for {listing(subjects)}{' together' * (len(subjects) > 1)}. " if subjects else ". "
    if seeds == 1:
        return text + "One seed gives no interval; add --seeds to tell differences from noise."
    rows = study.comparison[study.comparison.metric == lead_metric(study)]
    if np.allclose(rows.ci_low, rows.ci_high, rtol=1e-12):
        return text + "The seed changes nothing in this case, so the intervals have no width."
    return text + f"Figures are means over {seeds} seeds; differences are paired by seed."


def remarks(study: ReportedStudy) -> list[str]:
    summary = study.summary
    failed: dict[str, str] = {}
    for failure in study.failures:
        seeds = listing(
            one["seed"] for one in study.failures if one["variant"] == failure["variant"]
        )
        failed.setdefault(
            failure["variant"], f"{failure['variant']} failed (seed {seeds}): {failure['error']}"
        )
    lacking = [
        f"{name} does without {listing(own['did_without']).replace('_', ' ')}, which the case "
        "lacks."
        for name, own in summary["variants"].items()
        if own["did_without"] and summary["kind"] == "compare"
    ]
    doubts = [
        f"{name}: {one}" for name, own in summary["variants"].items() for one in own["doubts"]
    ]
    return [*failed.values(), *doubts, *lacking, *summary["notes"]]
