"""PyPSA's own files: reading one, and refusing by name what the market cannot represent."""

from pathlib import Path
from typing import Any

import pypsa

from evplat.errors import InputError, listing
from evplat.grid.transmission.remedies import (
    KINDS,
    delayed,
    how_to_solve,
    is_solved,
    modular,
    on_unknown_buses,
)

_SIZES = {
    "Generator": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "Link": "p_nom",
    "Process": "p_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
}


def read_pypsa(path: Path) -> Any:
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
    for kind in KINDS:
        _check(network, kind, path)
    network.meta["evplat_notes"] = _fix_capacities(network, path) + _carrier_notes(network)
    return network


def _check(network: Any, kind: str, path: Path) -> None:
    for feature, names in (
        ("an unknown bus", on_unknown_buses(network, kind)),
        ("a delay", delayed(network, kind)),
        ("commitment in modules (p_nom_mod)", modular(network, kind)),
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
