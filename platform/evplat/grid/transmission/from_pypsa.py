"""PyPSA's own files: reading one, refusing what the market cannot represent, and the remedy."""

from pathlib import Path
from typing import Any

import pandas as pd

from evplat.errors import InputError, listing

_SIZES = {
    "Generator": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "Link": "p_nom",
    "Process": "p_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
}
_SOLVE = "n.optimize()"
_FIX = "n.optimize.fix_optimal_capacities()"
_KINDS = (*_SIZES, "Load", "ShuntImpedance")


def read_pypsa(path: Path) -> Any:
    import pypsa

    try:
        network = pypsa.Network(path)
        network.calculate_dependent_values()
    except Exception as error:
        raise InputError(f"PyPSA cannot read it: {error}") from None
    if network.has_scenarios:
        raise InputError(
            f"it is stochastic, and a run needs one of the scenarios {listing(network.scenarios)}. "
            + how_to_solve(network, path)
        )
    if network.has_periods:
        raise InputError(
            f"it has the investment periods {listing(network.periods)}. A run needs the network "
            "of one period. " + how_to_solve(network, path)
        )
    for kind in _KINDS:
        _refuse_unsupported(network, kind, path)
    network.meta["evplat_notes"] = _fix_capacities(network, path) + _carrier_notes(network)
    return network


def _refuse_unsupported(network: Any, kind: str, path: Path) -> None:
    for feature, names in (
        ("an unknown bus", _on_unknown_buses(network, kind)),
        ("a delay", _delayed(network, kind)),
        ("commitment in modules (p_nom_mod)", _modular(network, kind)),
    ):
        if len(names):
            raise InputError(
                f"{kind} {listing(names)} with {feature} cannot be represented in the market. "
                + how_to_solve(network, path)
            )


def _fix_capacities(network: Any, path: Path) -> list[str]:
    """Give what is extendable its solved size, and return a note that says so."""
    extendable = []
    sized = False
    for kind, size in _SIZES.items():
        static = network.components[kind].static
        chosen = static[static.active & static[f"{size}_extendable"]]
        sized |= bool((chosen[f"{size}_opt"] > 0).any())
        if len(chosen):
            extendable.append(f"{kind} {listing(chosen.index, most=3)}")
    if not extendable:
        return []
    if not (sized or is_solved(network)):
        raise InputError(
            f"{'; '.join(extendable)} is extendable, and the network is not solved, so its "
            f"capacities are unknown. {how_to_solve(network, path)}"
        )
    network.optimize.fix_optimal_capacities()
    return [f"the solved capacity is used for {'; '.join(extendable)}."]


def _carrier_notes(network: Any) -> list[str]:
    branches = [part[part.active] for part in (network.lines, network.transformers)]
    ends = {bus for part in branches for bus in (*part.bus0, *part.bus1)}
    carrier = network.buses.carrier
    other = carrier[carrier.index.isin(ends) & ~carrier.isin(["AC", "DC"])]
    if other.empty:
        return []
    return [
        f"bus {listing(other.index)} has the carrier '{other.iloc[0]}'. evplat divides the flow "
        "on its lines by reactance. PyPSA does so only under the carrier 'AC', and otherwise "
        "goes by resistance, so its prices may differ."
    ]


def is_solved(network: Any) -> bool:
    return bool(network.is_solved) or not network.buses_t.marginal_price.empty


def _on_unknown_buses(network: Any, kind: str) -> pd.Index:
    static = _active(network, kind)
    buses = static.filter(regex=r"^bus\d*$")
    unused = (buses == "") & ~buses.columns.isin(("bus", "bus0", "bus1"))
    return static.index[
        ~(buses.isin(list(network.buses.index.get_level_values(-1))) | unused).all(axis=1)
    ]


def _delayed(network: Any, kind: str) -> pd.Index:
    static = _active(network, kind)
    return static.index[(static.filter(regex=r"^delay\d*$") > 0).any(axis=1)]


def _modular(network: Any, kind: str) -> pd.Index:
    static = _active(network, kind)
    if "committable" not in static:
        return static.index[:0]
    return static.index[static.committable & (static.p_nom_mod > 0)]


def _active(network: Any, kind: str) -> pd.DataFrame:
    """Elements in service, with only PyPSA's own columns, and in the first scenario."""
    component = network.components[kind]
    static = component.static[component.static.active]
    own = static[static.columns.intersection(component.defaults.index)]
    return pd.DataFrame(
        own.loc[network.scenarios[0]] if network.has_scenarios and len(own) else own
    )


def how_to_solve(network: Any, source: str | Path, start: str = "2025-01-01 00:00") -> str:
    """A script that makes a refused network usable. It mends every fault, not only the first.

    `start` is in UTC, for snapshots that have no dates.

    A cap on all investment periods together is dropped. Series shorter than a day are repeated,
    with their caps scaled to the day.
    """
    path = Path(source)
    snapshots = network.snapshots
    lines = ["import pypsa", f"n = pypsa.Network({str(path)!r})", *_repairs(network)]
    splitting = _splitting_modules(network)
    if network.has_periods:
        lines += [*_sizing(network), *_one_period(network)]
        snapshots = snapshots[snapshots.get_loc(network.periods[0])].droplevel(0)
    elif network.has_scenarios or splitting:
        lines += _sizing(network)
    lines += [*splitting, *_filling_a_day(network, snapshots, start), _SOLVE]
    lines.append(f"n.export_to_netcdf({str(path.with_name(f'{path.stem}-solved.nc'))!r})")
    indented = "\n".join(f"    {line}" for line in lines)
    return f"Run this in Python, and use the file that it writes:\n{indented}"


def _repairs(network: Any) -> list[str]:
    lines = []
    for kind in _KINDS:
        if len(names := _on_unknown_buses(network, kind)) and not network.has_scenarios:
            lines.append(f"n.remove({kind!r}, {names.tolist()})  # Or correct the bus.")
        if len(_delayed(network, kind)):
            keys = _active(network, kind).filter(regex=r"^delay\d*$").columns.tolist()
            lines.append(f"n.components[{kind!r}].static[{keys}] = 0  # Flows arrive at once.")
    return lines


def _sizing(network: Any) -> list[str]:
    """Capacities come from the whole problem, before a part of it is taken."""
    solve = "n.optimize(multi_investment_periods=True)" if network.has_periods else _SOLVE
    extendable = any(
        _active(network, kind).filter(like="_nom_extendable").any(axis=None) for kind in _KINDS
    )
    lines = []
    if extendable and not is_solved(network):
        lines += [solve, "n.model.solver_model = None"]
    if network.has_scenarios:
        lines.append(f"n = n.get_scenario({network.scenarios[0]!r})")
    return [*lines, _FIX] if extendable else lines


def _one_period(network: Any) -> list[str]:
    lines = [
        f"period = {network.periods[0]}  # Or another of them.",
        "whole, n = n, pypsa.Network()",
        "n.set_snapshots(whole.snapshot_weightings.loc[period].index)",
        "n.snapshot_weightings.loc[:, :] = whole.snapshot_weightings.loc[period].to_numpy()",
        "for c in whole.components:",
        "    built = c.static[c.get_active_assets(period)] if 'lifetime' in c.static else c.static",
        "    n.add(c.name, built.index, overwrite=True, **built)",
        "    for key, series in c.dynamic.items():",
        "        own = series.loc[period].filter(built.index).set_axis(n.snapshots)",
        "        n.components[c.name].dynamic[key] = own",
    ]
    for table, key in (("storage_units", "cyclic_state_of_charge"), ("stores", "e_cyclic")):
        if getattr(network, table)[f"{key}_per_period"].any():
            lines.append(f"n.{table}[{key!r}] |= n.{table}[{key + '_per_period'!r}]")
    if len(network.global_constraints):
        lines += [
            "caps = n.global_constraints  # Those of other periods, or of all together, go.",
            "n.remove('GlobalConstraint', caps.index[caps.investment_period != period])",
            "n.global_constraints['investment_period'] = float('nan')",
        ]
    return lines


def _splitting_modules(network: Any) -> list[str]:
    kinds = [kind for kind in _KINDS if len(_modular(network, kind))]
    if not kinds:
        return []
    return [
        f"for kind in {kinds}:  # Each module becomes a unit of its own.",
        "    c = n.components[kind]",
        "    for name, unit in c.static.query('committable and p_nom_mod > 0').iterrows():",
        "        for number in range(round(unit.p_nom / unit.p_nom_mod)):",
        "            own = dict(unit) | {'p_nom': unit.p_nom_mod, 'p_nom_mod': 0}",
        "            for key, series in c.dynamic.items():",
        "                if name in series:",
        "                    own[key] = series[name]",
        "            n.add(kind, f'{name} {number + 1}', **own)",
        "        n.remove(kind, name)",
    ]


def _filling_a_day(network: Any, snapshots: pd.Index, start: str) -> list[str]:
    """Several of PyPSA's own examples last only some hours, or count snapshots from 0."""
    if len(snapshots) < 2:
        return []
    day = pd.Timedelta(days=1)
    if isinstance(snapshots, pd.DatetimeIndex):
        step, first, remarks = snapshots[1] - snapshots[0], "n.snapshots[0]", []
        if step <= pd.Timedelta(0) or snapshots[-1] + step - snapshots[0] >= day:
            return []
    else:
        step, first = pd.Timedelta(hours=1), repr(start)
        remarks = ["Snapshots are taken as hours, from this time in UTC."]
    count, minutes = max(-(-day // step), len(snapshots)), step / pd.Timedelta(minutes=1)
    if count > len(snapshots):
        remarks.append(f"A run lasts a day, so its {len(snapshots)} snapshots repeat.")
    scaling_caps = [
        "capped = n.global_constraints.type.isin(['primary_energy', 'operational_limit'])",
        f"share = {count * minutes / 60:g} / n.snapshot_weightings.generators.sum()",
        "n.global_constraints.loc[capped, 'constant'] *= share",
    ]
    return [
        f"import pandas as pd  # {' '.join(remarks)}",
        f"times = pd.date_range({first}, periods={count}, freq='{minutes:g}min', name='snapshot')",
        f"rows = [row % {len(snapshots)} for row in range({count})]",
        "kept = [(c.dynamic, key, one) for c in n.components for key, one in c.dynamic.items()]",
        *(scaling_caps if len(network.global_constraints) else ()),
        "n.set_snapshots(times)",
        f"n.snapshot_weightings.loc[:, :] = {minutes / 60:g}",
        "for dynamic, key, series in kept:",
        "    dynamic[key] = series.iloc[rows].set_axis(times)",
    ]
