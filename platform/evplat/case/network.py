"""The keys of a nodal market's transmission network."""

from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from evplat.case.base import Efficiency, Label, NonNegative, Positive, Share, Table, locate
from evplat.case.files import Series


class Generator(Table):
    """Changes to a generator, or a new one. Cost an hour is `a + b*P + c*P^2`, with P in MW."""

    cost: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None
    """The coefficients a, b and c. A new generator's default is 0."""
    min_mw: float | None = None
    """The least output."""
    max_mw: float | None = None
    """The largest output."""
    margin: NonNegative = 0.0
    """It offers this share above its marginal cost."""
    reserve_mw: NonNegative | None = None
    """The most reserve that it offers in each direction. Default: all its room."""
    reserve_price: NonNegative = 0.0
    """What it asks per MW of reserve and hour, beside the energy margin that it loses."""
    bus: Label | None = None
    """Adds a new generator at this bus. It needs `max_mw`."""
    availability: Series | None = None
    """The share of its largest output that the day-ahead market expects it to have."""
    actual_availability: Series | None = None
    """The share that it has in real time. Default: what was expected."""
    carbon_kg_per_mwh: float | None = None
    """Emissions for each MWh of output. Default: from a PyPSA file's carriers, else 0."""
    renewable: bool | None = None
    """Whether output that it could have given counts as curtailed. Default: if its availability
    is a series, it emits nothing, and it costs at most 10 per MWh."""

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if self.bus is not None and self.max_mw is None:
            raise ValueError("bus adds a new generator, which needs max_mw")
        return self


class Storage(Table):
    """A battery or pumped store that the market dispatches for the least system cost."""

    bus: Label
    """Where it connects."""
    mw: Positive
    """The most that it charges or discharges."""
    mwh: Positive
    """The most that it holds."""
    charge_efficiency: Efficiency = 0.95
    """The share of what it draws that is stored."""
    discharge_efficiency: Efficiency = 0.95
    """The share of what leaves the store that reaches the bus."""
    wear_price: NonNegative = 0.0
    """Its cost for each MWh discharged."""
    soc: Share = 0.5
    """The state of charge at which it starts the run, and ends it."""


class Network(Table):
    source: str = "ieee30"
    """`ieee30`, or a MATPOWER, pandapower or PyPSA file, used with its own loads and costs."""
    line_limits: bool = True
    """Whether branch ratings bind."""
    load_mw: Series | None = None
    """The total load, spread over the buses as in the source."""
    load_scale: Series = 1.0
    """Multiplies every load."""
    scale: Positive = 1.0
    """Multiplies loads, generators, storage and ratings alike, leaving prices as they were."""
    generators: dict[str, Generator] = {}
    """Changes to generators, by bus number or by generator name, and new generators."""
    line_ratings_mw: dict[str, Positive] = {}
    """Changes to ratings, by branch name, such as `25-26`."""
    actual_load_scale: Series = 1.0
    """The network's own load in real time, over the load that was cleared day-ahead."""
    storage: dict[str, Storage] = {}
    """Storage to add to the network, by name."""
    look_ahead_hours: Annotated[int, Field(ge=0, le=336)] = 24
    """How far past its end a day is cleared, where storage, ramps or commitment link the slots."""
    commitment_gap: Annotated[float, Field(ge=0, le=0.1)] = 1e-6
    """The search for a unit commitment ends within this share of the least cost."""

    @field_validator("source")
    @classmethod
    def _locate(cls, source: str, info: ValidationInfo) -> str:
        return source if source == "ieee30" else locate(source, info)
