"""The options of `triple-benefit`."""

from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, Field

from evplat import Options

CRates: TypeAlias = Annotated[list[Annotated[float, Field(gt=0)]], AfterValidator(sorted)]


class TripleBenefitOptions(Options):
    piles: int | None = Field(default=None, ge=0)
    """The site's charging piles. Default: one for every vehicle."""
    v2v: bool = True
    """Whether discharging vehicles may feed charging ones directly, neither using a pile."""
    charge_c_rates: CRates | None = None
    """The charging rates on offer, in capacities an hour. Above them is the charger's rating.
    Default: the paper's eight, from 0.1 to 0.4, scaled down to end at a weaker charger's."""
    discharge_c_rates: CRates | None = None
    """The same for discharging, where the paper's run from 0.02 to 0.2."""
    rates: Literal["each-slot", "at-arrival"] = "each-slot"
    """When an order's rate is set. The paper can be read either way. Under `at-arrival` a driver
    who has waited for a pile cannot catch up."""
    heed_award: bool = True
    """Where imbalance costs money, speed orders up or pause them to keep near the award."""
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
