"""A commuting fleet in a case: the same vehicles park at work by day and at home by night.

The defaults are the assumptions under which the triple-benefit paper is reproduced.
"""

from typing import Annotated, Self, TypeAlias

from pydantic import Field, model_validator

from evplat.case.base import Efficiency, NonNegative, Positive, Share, Table
from evplat.case.fleet import MOST_VEHICLES, Distribution, Normal

Hour: TypeAlias = Annotated[float, Field(ge=0, le=24)]


class CommuterModel(Table):
    battery_kwh: Positive
    """Battery capacity. It stays the same as the battery ages."""
    weight: Positive = 1.0
    """The model's share of the fleet is its weight over the sum of weights."""
    retired_by_year: list[NonNegative] = []
    """Weights for a battery life of one year, two years, and so on. Default: it does not age."""

    @model_validator(mode="after")
    def _some_life(self) -> Self:
        if self.retired_by_year and not any(self.retired_by_year):
            raise ValueError("retired_by_year is all zeros. Give some year a weight, or remove it")
        return self


class Site(Table):
    """What the two sites share."""

    leave_below: Share = 0.0
    """A driver whose satisfaction with one order is lower never orders here again."""


def _check_hours(site: Site, **limits: int) -> None:
    for key, most in limits.items():
        if not 0 <= getattr(site, key).mean <= most or getattr(site, key).sd > 24:
            raise ValueError(f"the mean of {key} must lie between 0 and {most}, its sd within 24")


class Work(Site):
    arrival_hour: Distribution = Normal(mean=11.0, sd=2.5, min=6.0, max=16.0)
    """Local clock hour of arrival."""
    stay_hours: Distribution = Normal(mean=5.5, sd=1.5, min=2.0, max=10.0)
    """The length of the stay."""
    closing_hour: Hour = 21.0
    """Everyone has left by this hour."""
    charge_below_soc: Share = 0.57
    """A driver who arrives with less orders a charge."""
    charge_to_soc: Share = 0.8
    """The target of a charging order."""
    discharge_to_soc: Share = 0.4
    """The target of a discharging order."""
    wear_price: NonNegative = 50.0
    """A driver sells only for a margin of `wear_price/(health - worthless_health)` per MWh."""
    worthless_health: Share = 0.7
    """The state of health at which no margin is enough."""
    first_margin: float = 0.0
    """The margin per MWh that drivers assume until the run's first prices are published."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_hours(self, arrival_hour=24, stay_hours=24)
        if self.charge_below_soc > self.charge_to_soc:
            raise ValueError("charge_below_soc must not be above charge_to_soc")
        return self


class Home(Site):
    arrival_hour: Distribution = Normal(mean=24.0, sd=2.7, max=28.0)
    """Local clock hour at which the order starts; 25 is 01:00 the next day."""
    departure_hour: Distribution = Normal(mean=7.5, sd=0.5, min=6.0, max=9.0)
    """Local clock hour of departure, the next day."""
    charge_to_soc: Share = 0.9
    """The target of a charging order."""
    order_share: Share = 0.99
    """The chance that a driver orders on a given night."""
    night_hours: Annotated[list[Annotated[int, Field(ge=0, le=23)]], Field(min_length=1)] = [
        *range(20, 24),
        *range(8),
    ]
    """Drivers value the energy that they sell at work at the mean price of these hours here."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_hours(self, arrival_hour=48, departure_hour=24)
        return self


class Commuters(Table):
    vehicles: Annotated[int, Field(ge=0, le=MOST_VEHICLES)]
    """The number of vehicles."""
    models: Annotated[list[CommuterModel], Field(min_length=1)] = [CommuterModel(battery_kwh=28.0)]
    """The mix of batteries."""
    charge_c_rate: Positive = 0.4
    """Charging power at the meter, in kW per kWh of capacity."""
    discharge_c_rate: Positive = 0.2
    """Discharging power at the meter, in kW per kWh of capacity."""
    charge_efficiency: Efficiency = 1.0
    """The share of metered energy that reaches the battery."""
    discharge_efficiency: Efficiency = 1.0
    """The share of battery energy that reaches the meter."""
    first_soc: Share = 0.9
    """State of charge before the first trip."""
    min_soc: Share = 0.1
    """No trip takes a battery lower: the rest of it runs on fuel, or on a charge elsewhere."""
    median_km: Positive = 24.53
    """The median of a day's distance, which is lognormal. Half is driven each way."""
    log_km_sd: Annotated[float, Field(ge=0, le=5)] = 0.88
    """The standard deviation of that distance's logarithm."""
    kwh_per_km: NonNegative = 0.15
    """Consumption on the road."""
    travel_hours: Annotated[float, Field(ge=0, le=6)] = 0.5
    """The least time between leaving one site and arriving at the other."""
    retirement_health: Share = 0.8
    """State of health falls in a straight line from 1 to this; then the battery is replaced."""
    age_days: Annotated[int, Field(ge=0, le=36500)] = 0
    """The batteries have aged this much more when the run starts."""
    work: Work = Work()
    """Stays and orders at the commercial site."""
    home: Home = Home()
    """Stays and orders at the residential site."""

    @model_validator(mode="after")
    def _above_floor(self) -> Self:
        levels = {"first_soc": self.first_soc, "work.discharge_to_soc": self.work.discharge_to_soc}
        for key, soc in levels.items():
            if soc < self.min_soc:
                raise ValueError(f"{key} must not be below min_soc")
        return self
