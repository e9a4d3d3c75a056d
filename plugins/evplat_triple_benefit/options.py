"""The options of `triple-benefit`."""

from typing import Annotated, TypeAlias

from pydantic import AfterValidator, Field

from evplat import Options

CRates: TypeAlias = Annotated[list[Annotated[float, Field(gt=0)]], AfterValidator(sorted)]


class TripleBenefitOptions(Options):
    piles: int | None = Field(default=None, ge=0)
    """The site's charging piles. Default: one for every vehicle."""
    v2v: bool = True
    """Whether discharging vehicles may feed charging ones directly, neither using a pile."""
    charge_c_rates: CRates = [0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4]
    """The charging rates on offer, in capacities an hour. Above them is the charger's rating."""
    discharge_c_rates: CRates = [0.02, 0.05, 0.08, 0.1, 0.12, 0.15, 0.18, 0.2]
    """The same for discharging."""
    min_satisfaction: float = Field(default=0.8, ge=0, le=1)
    """The least mean satisfaction (G_min). It comes before profit."""
    min_flattening: float | None = Field(default=None, le=1)
    """The least flattening over the window (M_min). It comes before profit. Default: none."""
    ramp_kw_per_h: float | None = Field(default=None, ge=0)
    """The fastest rise of the site's load. It comes before all else. Default: no limit."""
    flattening_price: float = Field(default=25.0, ge=0)
    """What it reckons per MWh for lowering a base load that is above its mean, or raising one that
    is not (kappa). It steers choices; nobody pays it."""
    window_hours: int = Field(default=24, ge=2, le=672)
    """Satisfaction and flattening are judged over this many of the latest hours."""
    gap: float = Field(default=1e-3, ge=0, le=0.1)
    """Where sorting or counting gives no exact answer, each stage may miss its optimum by this
    share of what all the orders together can change in it."""
