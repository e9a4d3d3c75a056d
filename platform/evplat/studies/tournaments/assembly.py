"""A tournament's tables, from the outcomes of its runs."""

import numpy as np
import pandas as pd

from evplat.errors import EvplatError, listing
from evplat.results.folder import plain
from evplat.results.results import FORMAT
from evplat.results.study import Tournament
from evplat.simulation.identity import code_version
from evplat.studies.assembly import run_rows, runs_table
from evplat.studies.jobs import Job, Outcome
from evplat.studies.metrics import interval, run_metrics
from evplat.studies.tournaments.game import Mix, Regret, is_equilibrium
from evplat.studies.tournaments.played import Played
from evplat.studies.tournaments.search import Walk
from evplat.studies.tournaments.shares import shares_table
from evplat.studies.verdict import poor_service

_EFFECTS = (
    "profit",
    "paper_gain",
    "cost_per_mwh",
    "peak_price",
    "shed_mwh",
    "feeder_added_violations",
    "feeder_unconverged_slots",
    "drivers_cost",
    "served_share",
    "needed_mwh",
    "unserved_mwh",
)
# The accounts in which aggregators pay for real harm.
_HARMS = ("account_unserved", "account_wear", "account_battery_wear")


def assemble(played: Played, walks: list[Walk], unserved_margin: float, reused: int) -> Tournament:
    entrants, game, case = played.entrants, played.game, played.entrants.case
    runs = [run for mix in sorted(played.runs) for run in played.runs[mix]]
    failures = [
        {"mix": job.variant, "seed": job.case.seed, "error": outcome["error"]}
        for job, outcome in runs
        if "error" in outcome
    ]
    regrets = {mix: [game.regret(mix, at) for at in game.players] for mix in sorted(game.profits)}
    judged = {mix: own for mix, own in regrets.items() if game.sort(mix) == mix}
    if not judged:
        raise EvplatError(f"every mix failed. {failures[0]['mix']}: {failures[0]['error']}")
    mixes, best = _mixes(played, judged, unserved_margin)
    cycles = {frozenset(walk.loop): walk.loop for walk in walks if len(walk.loop) > 1}
    summary = {
        "format": FORMAT,
        "case_file": case.path and case.path.name,
        "currency": case.currency,
        "days": case.time.days,
        "seeds": played.seeds,
        "aggregators": entrants.names,
        "alike": [[entrants.names[at] for at in group] for group in game.groups if len(group) > 1],
        "strategies": entrants.strategies,
        "mixes_run": len(played.runs),
        "mixes_unvisited": game.sorted_count - sum(game.sort(mix) == mix for mix in played.runs),
        "search_cut_short": not all(walk.loop for walk in walks),
        "reused": reused,
        "equilibria": {
            mix: word
            for mix, word in zip(mixes.mix, mixes.equilibrium, strict=True)
            if word not in ("no", "unknown")
        },
        "cycles": [[entrants.describe(mix) for mix in cycle] for cycle in cycles.values()],
        "best_for_system": best,
        "unserved_margin": unserved_margin,
        "failures": failures,
        "notes": _notes(played),
        "code": code_version(),
        "case": case.model_dump(mode="json"),
    }
    rows = [row for run in runs if "error" not in run[1] for row in run_rows("tournament", *run)]
    table = runs_table(rows).rename(columns={"variant": "mix"})
    table = table.drop(columns=["compared", "own_strategy"])
    return Tournament(
        plain(summary), _payoffs(played, regrets), mixes, shares_table(played, mixes), table
    )


def _payoffs(played: Played, regrets: dict[Mix, list[Regret]]) -> pd.DataFrame:
    entrants, rows = played.entrants, []
    for mix, own in regrets.items():
        profit = played.game.profits[mix].mean(axis=0)
        short = played.figure(mix, "sessions_short").mean(axis=0)
        rows += [
            {
                "mix": entrants.label(mix),
                "aggregator": entrants.names[player],
                "strategy": entrants.strategies[mix[player]],
                "profit": profit[player],
                "regret": regret.mean,
                "regret_low": regret.low,
                "regret_high": regret.high,
                "regret_basis": regret.basis,
                "drivers_short": short[player],
                "switcher": entrants.names[regret.switch.player],
                "switch_from": entrants.label(regret.switch.before),
                "switch_to": entrants.label(regret.switch.after),
            }
            for player, regret in enumerate(own)
        ]
    return pd.DataFrame(rows)


def _mixes(
    played: Played, regrets: dict[Mix, list[Regret]], unserved_margin: float
) -> tuple[pd.DataFrame, str | None]:
    """The table of mixes, and the label of the cheapest for the system that is not passed over."""
    entrants = played.entrants
    effects = {
        entrants.label(mix): pd.DataFrame([_effects(*run) for run in played.runs[mix]])
        for mix in regrets
    }
    table = pd.DataFrame([_stability(played, *one) for one in regrets.items()], list(effects))
    table = table.join(pd.DataFrame({label: own.mean() for label, own in effects.items()}).T)
    table["passed_over"] = "no"
    table.loc[list(poor_service(table, unserved_margin)), "passed_over"] = "unserved"
    table.loc[[played.figure(mix, "foresight").any() for mix in regrets], "passed_over"] = (
        "foresight"
    )
    costs = table.system_cost[table.passed_over == "no"]
    best = costs.idxmin() if len(costs) else None
    least = effects[best].system_cost if best else np.nan
    excess = [interval(own.system_cost - least) for own in effects.values()]
    table[["excess_cost", "excess_low", "excess_high"]] = excess
    return table.reset_index(names="mix"), best


def _stability(played: Played, mix: Mix, regrets: list[Regret]) -> dict[str, object]:
    """A mix's regret is the largest of its aggregators'."""
    entrants, worst = played.entrants, max(regrets, key=lambda one: one.at_least)
    switcher, _, after = worst.switch
    switch = f"{entrants.names[switcher]} to {entrants.strategies[after[switcher]]}"
    return {
        "description": entrants.describe(mix),
        "strategies_used": len(set(mix)),
        "equilibrium": is_equilibrium(regrets, played.seeds),
        "regret": np.max([one.mean for one in regrets]),
        "regret_low": pd.Series([one.low for one in regrets]).max(),
        "regret_high": np.max([one.high for one in regrets]),
        "best_switch": switch if worst.at_least else "none",
    }


def _effects(job: Job, outcome: Outcome) -> dict[str, float]:
    """One run's figures, for all aggregators together."""
    metrics = run_metrics(job, outcome)
    supply = metrics["energy_cost"]
    if job.case.market.kind == "nodal":
        supply = metrics["generation_cost"] + metrics["shed_mwh"] * job.case.market.price_cap
    figures = outcome["summary"]["aggregators"].values()
    return {
        "system_cost": supply - sum(metrics.get(account, 0.0) for account in _HARMS),
        "drivers_short": sum(one["sessions_short"] for one in figures),
    } | {key: metrics[key] for key in _EFFECTS}


def _notes(played: Played) -> list[str]:
    """The notes that all mixes share, those on each strategy, and whether rivals mattered."""
    game = played.game
    summaries = [played.runs[mix][0][1]["summary"] for mix in sorted(game.profits)]
    notes = [note for note in summaries[0]["notes"] if all(note in s["notes"] for s in summaries)]
    remarks: dict[tuple[str, str], str] = {}
    for own in (own for summary in summaries for own in summary["aggregators"].values()):
        name = own["strategy"]
        if lacking := listing(own["did_without"]).replace("_", " "):
            remarks[name, "lacks"] = f"{name} does without {lacking}, which the case lacks."
        if own["doubts"]:
            remarks[name, "doubt"] = f"{name}, in some mixes: {own['doubts'][0]}"
    notes += remarks.values()
    if not game.failed and not game.rivals_matter():
        notes.append(
            "The aggregators did not affect each other: in these mixes, each one's profit depends "
            "only on its own strategy."
        )
    return notes
