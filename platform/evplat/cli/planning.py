"""The command that plans a real site."""

from pathlib import Path
from typing import Annotated

import typer

import evplat
from evplat.cli.flags import CasePath, Out, Settings, flag
from evplat.cli.terminal import complain, say, show
from evplat.errors import InputError

HAS_WARNINGS = 3
"""The exit code of a plan that was written, but needs a look."""
_MOST_SHOWN = 20


def plan(
    case: CasePath,
    now: Annotated[str | None, flag("TIME", "Such as '2025-06-11 14:30'. Default: now.")] = None,
    out: Out = None,
    settings: Settings = None,
    aggregator: Annotated[str | None, flag("NAME", "Which, if the case has several.")] = None,
    state: Annotated[Path | None, flag("FILE", "What one call leaves for the next.")] = None,
    hours: Annotated[float | None, flag("H", "Plan no further ahead.")] = None,
    peak_kw: Annotated[
        list[float] | None, flag("KW", "The peak so far. Repeat it for each demand charge.")
    ] = None,
    battery_kwh: Annotated[float | None, flag("KWH", "The site battery's level.")] = None,
    building_kw: Annotated[float | None, flag("KW", "The building's load now.")] = None,
    solar_kw: Annotated[float | None, flag("KW", "What the solar can give now.")] = None,
    level: Annotated[
        list[str] | None, flag("VEHICLE=KWH", "A timetabled vehicle's battery. Repeatable.")
    ] = None,
    awards: Annotated[
        Path | None, flag("FILE", "A table of time and mw, reserve_up_mw or reserve_down_mw.")
    ] = None,
    call_share: Annotated[
        float | None, flag("SHARE", "Of sold reserve, called now: up if positive, else down.")
    ] = None,
    ocpp: Annotated[str | None, flag("1.6|2.0.1", "Also write profiles.json.")] = None,
    unit: Annotated[str, flag("W|A", "Of the profiles' limits.")] = "W",
    volts: Annotated[float, flag("V", "From line to neutral, for amperes.")] = 230.0,
    phases: Annotated[int, flag("N", "That each charger uses, for amperes.")] = 3,
) -> None:
    """Write each charger's power from now on. Exits with 3 if the plan comes with warnings."""
    from evplat.live.plans import FILES
    from evplat.live.readings import read_awards
    from evplat.results.folder import check_destination

    if ocpp is None and (unit, volts, phases) != ("W", 230.0, 3):
        raise InputError("--unit, --volts and --phases need --ocpp")
    folder = out or Path("results", f"{case.stem}-plan")
    check_destination(folder, FILES)
    loaded = evplat.load_case(case, settings or ())
    dialect = None if ocpp is None else evplat.Ocpp(ocpp, unit.upper(), volts, phases)
    made = evplat.LiveSite(loaded, aggregator, state=state, ocpp=dialect).plan(
        now,
        peak_kw=peak_kw or None,
        battery_kwh=battery_kwh,
        building_kw=building_kw,
        solar_kw=solar_kw,
        levels_kwh=dict(map(_level, level or ())),
        awards=awards and read_awards(awards, loaded),
        call_share=call_share,
        hours=hours,
    )
    made.save(folder)
    _show(made)
    say(f"Set-points: {folder / 'set_points.csv'}")
    if made.warnings:
        raise typer.Exit(HAS_WARNINGS)


def _level(text: str) -> tuple[str, float]:
    name, _, kwh = text.rpartition("=")
    try:
        return name.strip(), float(kwh)
    except ValueError:
        raise InputError(f"--level takes VEHICLE=KWH, such as 'bus 1=120', not '{text}'") from None


def _show(made: "evplat.LivePlan") -> None:
    stations = made.set_points.groupby("station").agg(kw=("kw", "first"), kwh=("kwh", "sum"))
    say(f"At {made.now:%Y-%m-%d %H:%M}, set {stations['kw'].sum():,.1f} kW in all.", "bold")
    if 0 < len(stations) <= _MOST_SHOWN:
        names = {"station": "Station", "kw": "Now (kW)", "kwh": "Planned (kWh)"}
        show(stations.reset_index().rename(columns=names))
    if battery_kw := made.site["battery_kw"].iloc[0]:
        say(f"The battery {'takes' if battery_kw > 0 else 'gives'} {abs(battery_kw):,.1f} kW.")
    if curtailed_kw := made.site["curtailed_kw"].iloc[0]:
        say(f"The solar is turned down by {curtailed_kw:,.1f} kW.")
    if made.bid is not None and len(made.bid):
        say(f"bid.csv is for the gate at {made.bid['gate'].min():%Y-%m-%d %H:%M}.")
    for note in made.notes:
        say(note, "yellow")
    for warning in made.warnings:
        complain(f"Warning: {warning.text}")
