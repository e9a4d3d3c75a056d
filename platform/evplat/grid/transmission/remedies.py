"""Whether a PyPSA network is solved, and the lines of Python that make a refused one usable."""

from pathlib import Path
from typing import Any

SOLVE = "n.optimize()"


def is_solved(network: Any) -> bool:
    return bool(network.is_solved) or not network.buses_t.marginal_price.empty


def python_lines(source: str | Path, *steps: str) -> str:
    path = Path(source)
    target = path.with_name(f"{path.stem}-solved.nc")
    lines = [
        "import pypsa",
        f"n = pypsa.Network({str(path)!r})",
        *steps,
        f"n.export_to_netcdf({str(target)!r})",
    ]
    return "Run this in Python, and use the file that it writes:\n" + "\n".join(
        f"    {line}" for line in lines
    )
