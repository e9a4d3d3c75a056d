"""Whether a PyPSA network is solved, and the lines of Python that make a refused one usable."""

from pathlib import Path
from typing import Any

import pandas as pd

_SOLVE = "n.optimize()"


def is_solved(network: Any) -> bool:
    return bool(network.is_solved) or not network.buses_t.marginal_price.empty


def how_to_solve(network: Any, source: str | Path) -> str:
    """All the lines at once, so that the file they write meets no second refusal."""
    path = Path(source)
    lines = ["import pypsa", f"n = pypsa.Network({str(path)!r})", *_filling_a_day(network), _SOLVE]
    if network.has_scenarios:
        lines += [
            "n.model.solver_model = None",
            f"n = n.get_scenario({network.scenarios[0]!r})",
            "n.optimize.fix_optimal_capacities()",
            _SOLVE,
        ]
    lines.append(f"n.export_to_netcdf({str(path.with_name(f'{path.stem}-solved.nc'))!r})")
    indented = "\n".join(f"    {line}" for line in lines)
    return f"Run this in Python, and use the file that it writes:\n{indented}"


def _filling_a_day(network: Any) -> list[str]:
    """Several of PyPSA's own examples last only some hours."""
    snapshots = network.snapshots
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) < 2:
        return []
    step, day = snapshots[1] - snapshots[0], pd.Timedelta(days=1)
    if step <= pd.Timedelta(0) or snapshots[-1] + step - snapshots[0] >= day:
        return []
    count, minutes = -(-day // step), step / pd.Timedelta(minutes=1)
    return [
        f"import pandas as pd  # A run lasts a day, so its {len(snapshots)} snapshots repeat.",
        f"n.set_snapshots(pd.date_range(n.snapshots[0], periods={count}, freq='{minutes:g}min'))",
        f"n.snapshot_weightings.loc[:, :] = {minutes / 60:g}",
        f"rows = [row % {len(snapshots)} for row in range({count})]",
        "for series in [one for c in n.components for one in c.dynamic.values() if one.size]:",
        "    series.iloc[:] = series.iloc[rows].to_numpy()",
    ]
