"""The one program: a fleet's totals and the site's meter, to which everything else adds rows."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from evplat.arrays import KW_PER_MW, Bools, Floats, Ints
from evplat.fleet.groups import GroupLimits
from evplat.fleet.links import LinkedStays
from evplat.fleet.physics.sharing import SharedChargers
from evplat.fleet.planning.charger_rows import add_charger_rows
from evplat.fleet.planning.taper_rows import TaperRows
from evplat.fleet.planning.vehicle_rows import Cells
from evplat.fleet.stay_odds import StayOdds
from evplat.fleet.vehicles import Vehicles
from evplat.solver.expressions import Expression, Numbers
from evplat.solver.formulation import Formulation

MOST_BINARIES = 12
"""So many directions can be chosen by branching in every slot of a run."""
_NONE_MW = 1e-9


@dataclass(frozen=True)
class Complementarity:
    """Pairs of flows of which only one can run, though a linear program may gain by both."""

    first: Ints
    """Columns."""
    second: Ints
    most_first_mw: Floats
    most_second_mw: Floats

    def both_run(self, x: Floats) -> Bools:
        return np.asarray(np.minimum(x[self.first], x[self.second]) > _NONE_MW)

    def __getitem__(self, which: Bools) -> "Complementarity":
        return Complementarity(*(values[which] for values in vars(self).values()))

    @staticmethod
    def join(parts: Sequence["Complementarity"]) -> "Complementarity":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Complementarity(*map(np.concatenate, fields))


@dataclass(frozen=True)
class Staircase:
    """A stepped demand charge. Upper bounds on its two variables choose the step."""

    level: int
    """The column of the peak."""
    saving: int
    """The column of what is saved against the top step."""
    edges_mw: Floats
    """Each step's highest peak, from the step that is paid already."""
    costs: Floats
    """What each costs beyond that one."""


@dataclass(frozen=True)
class PiecewiseCost:
    """A cost that is not convex. The program underestimates it while both parts of a kink run."""

    kinks: Complementarity
    error: Callable[[Floats], float]
    """The true cost of a solution, less what the program counts."""
    is_exact: bool
    """False if it is an approximation even without that, so that no optimum can be proved."""


class LoadRange(NamedTuple):
    """By slot: all that is behind the meter, but for the solar."""

    least_mw: Floats
    most_mw: Floats
    unmanaged_mw: Floats
    """With every vehicle charging on arrival, and the battery idle."""


class FleetProgram(Formulation):
    """Vehicles and their site over a horizon, in MW, MWh and money.

    It starts with the fleet's totals alone, which column generation can fill without a variable
    for any vehicle. `add_cells` adds those variables, and the totals become their sums.
    """

    def __init__(
        self, vehicles: Vehicles, least_mw: Floats, most_mw: Floats, groups: GroupLimits | None
    ) -> None:
        super().__init__()
        self.vehicles = vehicles
        self.groups = groups
        self.slots = len(most_mw)
        self.dt_h = vehicles.dt_h
        # The vehicles bound the first three. Bounds here would blur the duals that price them.
        self.charge_mw = self.add_by_slot("charge_mw")
        self.discharge_mw = self.add_by_slot("discharge_mw")
        self.unserved_mwh = self.add_variables("unserved_mwh")
        self.net_mw = self.add_by_slot("net_mw", least_mw, most_mw)
        """The vehicles' charging, less their discharging."""
        self.meter_mw = self.net_mw
        """The site's net import, with its building, solar and battery."""
        self.devices_mw = Expression.of_constant(np.zeros(self.slots))
        """What the battery and the curtailing of solar add to the meter."""
        self.building_mw: Floats | float = 0.0
        self.most_solar_mw: Floats = self.devices_mw.constant
        self.solar_mw = self.devices_mw
        """What the solar gives, after any is curtailed."""
        self.complementarities: dict[str, Complementarity] = {}
        self.odds: StayOdds | None = None
        self.risk_weight = 1.0
        """What a MWh of expected shortfall counts in `unserved_mwh`."""
        self.battery: Vehicles | None = None
        """The site's battery, as a vehicle that never leaves."""
        self.most_binaries = MOST_BINARIES
        self.staircases: list[Staircase] = []
        self.piecewise_costs: list[PiecewiseCost] = []
        self.reported_duals: list[str] = []
        """Constraints whose duals join a plan's decisions, as `NAME_dual`, where it has any."""
        self.deterrent = 0.0
        """Per MWh unserved: a part of the objective that steers plans, but is never paid."""
        self.links: LinkedStays | None = None
        self.shared_chargers: SharedChargers | None = None
        self.min_kw = 0.0
        """The least power that chargers are held to. These three need the single vehicles."""
        self.taper_soc: float | None = None
        """Of linked stays. Other vehicles come at their mean power."""
        self.taper_rows: TaperRows | None = None
        self._cells: Cells | None = None
        self.add_constraints("net", self.net_mw.equals(self.charge_mw - self.discharge_mw), "slot")

    def add_by_slot(
        self, name: str, lower: Numbers = -np.inf, upper: Numbers = np.inf
    ) -> Expression:
        """Add a variable for each slot."""
        return self.add_variables(name, self.slots, lower, upper, dimension="slot")

    def deter(self, price: float) -> None:
        """Add to the fine per MWh that plans weigh, so that no saving is worth a shortfall."""
        self.deterrent += price
        self.add_cost("unserved", self.unserved_mwh * price)

    def load_range_mw(self) -> LoadRange:
        """What the ratings of the vehicles and the battery allow."""
        stores = Vehicles.join([self.vehicles, *filter(None, [self.battery])])
        charge_kw, discharge_kw = stores.available_kw(self.slots)
        kw = -discharge_kw, charge_kw, self.vehicles.uncontrolled_kw(self.slots)
        return LoadRange(*(self.building_mw + one / KW_PER_MW for one in kw))

    @property
    def has_cells(self) -> bool:
        """Whether anything has asked for the variables of single vehicles."""
        return self._cells is not None

    def add_cells(self) -> Cells:
        """The variables of each vehicle in each slot of its stay. They are added only once."""
        if self._cells is None:
            cells = self._cells = Cells(self, self.vehicles, self.odds, self.slots, self.links)
            at_risk_mwh = cells.add_expected_shortfall(self)
            sums = {
                "charge_mw": (cells.charge_mw * cells.chance).sum_by(cells.slot, self.slots),
                "discharge_mw": (cells.discharge_mw * cells.chance).sum_by(cells.slot, self.slots),
                "unserved_mwh": cells.unserved_mwh.sum() + at_risk_mwh * self.risk_weight,
            }
            for name, total in sums.items():
                self.add_constraints(f"cell_sum_{name}", total.equals(self[name]))
            cells.add_targets(self)
            cells.add_levels(self)
            if self.links is not None:
                avoided = cells.avoided_mwh.sum().equals(self["avoided_mwh"])
                self.add_constraints("cell_sum_avoided_mwh", avoided)
            if self.taper_soc is not None:
                self.taper_rows = TaperRows(cells, self.taper_soc)
                self.taper_rows.add_to(self)
            if self.shared_chargers is not None:
                add_charger_rows(self, cells, self.shared_chargers, self.slots)
            if self.groups is not None:
                cells.add_group_limits(self, self.groups.between(0, self.slots))
        return self._cells

    def _with_vehicles(self, vehicles: Vehicles) -> Self:
        """A copy for other vehicles, of a program that has no cells yet."""
        other = copy(self)
        other.vehicles = vehicles
        other.variables, other.constraints = dict(self.variables), dict(self.constraints)
        return other


class Term(Protocol):
    """A part of a model. It adds its own variables, constraints and cost to the one program."""

    def add_to(self, program: FleetProgram, name: str) -> None:
        """Start the names of whatever it adds with `name`."""
