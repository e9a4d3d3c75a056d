"""The fields of a Utility Rate Database record that make a bill, under the database's names."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

MONTHS = 12
HOURS = 24

_CONFIG = ConfigDict(allow_inf_nan=False, str_strip_whitespace=True, defer_build=True)
_TWELVE = Field(min_length=MONTHS, max_length=MONTHS)

_Price: TypeAlias = Annotated[float, Field(gt=-(10**9), lt=10**9)]
_Amount: TypeAlias = Annotated[float, Field(gt=-(10**12), lt=10**12)]
_Day: TypeAlias = Annotated[list[int], Field(min_length=HOURS, max_length=HOURS)]
_Schedule: TypeAlias = Annotated[list[_Day], _TWELVE]
_Per: TypeAlias = Literal["$/day", "$/month", "$/year"]


class Tier(BaseModel):
    model_config = _CONFIG

    rate: _Price | None = None
    adj: _Price | None = None
    sell: _Price | None = None
    max: float | None = None
    unit: str | None = None

    @property
    def price(self) -> float:
        return (self.rate or 0.0) + (self.adj or 0.0)


Structure: TypeAlias = list[Annotated[list[Tier], Field(min_length=1)]]


class Fields(BaseModel):
    model_config = _CONFIG

    energyratestructure: Structure = []
    energyweekdayschedule: _Schedule | None = None
    energyweekendschedule: _Schedule | None = None
    fueladjustmentsmonthly: Annotated[list[_Price], _TWELVE] = [0] * MONTHS
    demandratestructure: Structure = []
    demandweekdayschedule: _Schedule | None = None
    demandweekendschedule: _Schedule | None = None
    demandrateunit: str = "kW"
    flatdemandstructure: Structure = []
    flatdemandmonths: Annotated[list[int], _TWELVE] | None = None
    flatdemandunit: str = "kW"
    demandwindow: int = 0
    lookbackpercent: Annotated[float, Field(ge=0, le=100)] = 0.0
    lookbackrange: Annotated[int, Field(ge=0, le=120)] = 0
    lookbackmonths: Annotated[list[bool], _TWELVE] = [False] * MONTHS
    demandratchetpercentage: list[Annotated[float, Field(ge=0, le=100)]] = []
    fixedchargefirstmeter: _Amount | None = None
    fixedchargeunits: _Per = "$/month"
    fixedmonthlycharge: _Amount = 0.0
    mincharge: _Amount = 0.0
    minchargeunits: _Per = "$/month"
    minmonthlycharge: _Amount = 0.0
    annualmincharge: _Amount = 0.0
    dgrules: str | None = None
    usenetmetering: bool = False
