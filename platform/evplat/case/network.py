"""The keys of a nodal market's transmission network."""

from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from evplat.case.base import NonNegative, Positive, Table, locate
from evplat.case.files import Series


class Generator(Table):
    """Changes to the generator at a bus. Cost an hour is `a + b*P + c*P^2`, with P in MW."""

    cost: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None
    """The coefficients a, b and c."""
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
    """Multiplies loads, generators and ratings alike, leaving prices as they were."""
    generators: dict[str, Generator] = {}
    """Changes to generators, by bus number or by generator name."""
    line_ratings_mw: dict[str, Positive] = {}
    """Changes to ratings, by branch name, such as `25-26`."""

    @field_validator("source")
    @classmethod
    def _locate(cls, source: str, info: ValidationInfo) -> str:
        return source if source == "ieee30" else locate(source, info)
