"""The summary's figures on renewables, carbon, storage and commitment."""

import numpy as np
import pandas as pd

from evplat.results.tables import Tables


def plant_figures(tables: Tables, ledger: pd.DataFrame, dt_h: float) -> dict[str, float | None]:
    """Each is None where the network has nothing of the kind."""
    if tables.is_empty("generators"):
        return dict.fromkeys(("curtailed_mwh", "carbon_t", "storage_discharged_mwh", "uplift"))
    system = tables.frame("system")
    discharged_mw = sum(np.sum(part["discharge_mw"].to_numpy()) for part in tables.parts("storage"))
    return {
        "curtailed_mwh": system.curtailed_mw.sum() * dt_h,
        "carbon_t": system.carbon_t.sum() if system.carbon_t.notna().any() else None,
        "storage_discharged_mwh": None if tables.is_empty("storage") else discharged_mw * dt_h,
        "uplift": ledger.amount[ledger.account == "uplift"].sum(),
    }
