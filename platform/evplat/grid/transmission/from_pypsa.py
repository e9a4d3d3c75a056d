"""PyPSA's own files: reading one, and refusing by name what the market cannot represent."""

from pathlib import Path
from typing import Any

import numpy as np
import pypsa

from evplat.errors import InputError, listing

_UNSUPPORTED_COMPONENTS = ("Link", "Store", "StorageUnit", "Process", "GlobalConstraint")
_LIMITS_ACROSS_SLOTS = ("ramp_limit_up", "ramp_limit_down", "e_sum_min", "e_sum_max")


def read_pypsa(path: Path) -> Any:
    try:
        network = pypsa.Network(path)
        network.calculate_dependent_values()
    except Exception as error:
        raise InputError(f"PyPSA cannot read it: {error}") from None
    if network.has_scenarios or network.has_periods:
        raise InputError("scenarios and investment periods cannot be represented")
    for kind in _UNSUPPORTED_COMPONENTS:
        static = network.components[kind].static
        _refuse(kind, static.index[static.active] if "active" in static else static.index, "")
    for kind in ("Load", "Generator", "Line", "Transformer", "ShuntImpedance"):
        component = network.components[kind]
        static = component.static[component.static.active]
        for key in static.columns.intersection(component.defaults.index):
            if key.endswith("_extendable") or key == "committable":
                _refuse(kind, static.index[static[key]], key)
            elif key in _LIMITS_ACROSS_SLOTS:
                _refuse(kind, static.index[np.isfinite(static[key])], key)
                if key in component.dynamic:
                    _refuse(kind, static.index.intersection(component.dynamic[key].columns), key)
            elif key in ("bus", "bus0", "bus1"):
                unknown = ~static[key].isin(network.buses.index)
                _refuse(kind, static.index[unknown], "an unknown bus")
    network.meta["evplat_notes"] = _carrier_notes(network)
    return network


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


def _refuse(kind: str, names: Any, feature: str) -> None:
    if len(names):
        what = f"{kind} {listing(names)}" + (f" with {feature}" if feature else "")
        raise InputError(
            f"{what} cannot be represented in the market. Remove it or set it inactive"
        )
