"""What planning a fleet starts from, and what it gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.balance import energy_after_kwh
from evplat.fleet.groups import GroupLimits
from evplat.fleet.links import LinkedStays
from evplat.fleet.physics.battery import Battery
from evplat.fleet.physics.chargers import ChargerRules
from evplat.fleet.physics.sharing import SharedChargers
from evplat.fleet.planning.program import Term
from evplat.fleet.stay_odds import StayOdds
from evplat.fleet.vehicles import Vehicles
from evplat.tariffs.peaks import Peak


@dataclass(frozen=True)
class Site:
    """A connection's limits, and what a fleet there pays beside the energy price, by slot."""

    import_limit_mw: Floats
    export_limit_mw: Floats
    charge_cost: Floats
    """Per MWh charged: the network tariff and wear."""
    discharge_cost: Floats
    """Per MWh discharged: the drivers' price and wear, less any export premium."""
    unserved_price: float = 5000.0
    session_cost: float = 0.0
    """For each session, whatever it takes."""
    billed_price: Floats | None = None
    """Received per MWh charged towards a driver's need: the retail price and the service fee."""
    billed_at_market: Floats | None = None
    """The part of that which follows the market's price. Plans count it, but do not seek it."""
    excess_price: Floats | None = None
    """Received per MWh charged that leaves above a target."""
    net_export_cost: Floats | None = None
    """Per MWh of the site's net export: the energy price, less what export earns in its place."""
    net_cost: Floats | None = None
    """The part of `charge_cost` that is due on the whole meter, such as the import tariff."""
    building_mw: Floats | None = None
    """The forecast load behind the same meter. The limits are what it and the solar leave."""
    solar_mw: Floats | None = None
    surplus_mw: Floats | None = None
    """The solar that the connection cannot export. It is curtailed unless it is used."""
    margin_mw: float = 0.0
    """The most by which building and solar have lately passed their forecast for the next slot.
    Plans keep this far below a peak, which would otherwise creep up with every error."""
    battery: Battery | None = None
    """The stationary battery. Plans run it beside the vehicles."""
    peaks: tuple[Peak, ...] = ()
    """Each demand charge, in each billing period that the horizon reaches. Plans leave nobody
    short to lower a peak."""
    award_mw: Floats | None = None
    """The meter's award, where plans are to weigh what missing it costs."""
    above_award_cost: Floats | float = 0.0
    """Per MWh, on top of the energy price."""
    below_award_cost: Floats | float = 0.0
    chargers: ChargerRules | None = None
    """Their least power and taper, if the case gives either. Plans leave time for the taper."""
    groups: GroupLimits | None = None
    """Limits on groups of vehicles: its circuits, and its nodes under `enforce_limits`."""
    sale_fee: Floats | None = None
    """The service fee that `discharge_cost` is net of, where only sellers discharge. It is not due
    again on energy that is put back and sold a second time."""
    curtails_solar: bool = False
    """Whether the site may turn its solar down by choice. Plans then do, where that pays."""
    terms: Mapping[str, Term] = field(default_factory=dict)
    """Further costs and constraints that the case's products put into every plan, by name."""
    odds: StayOdds | None = None
    """Set it to plan on the odds: the vehicles that have some then count by what they are expected
    to take, and their expected shortfall is fined. Views leave it empty."""
    links: LinkedStays | None = None
    """Under a timetable: which stays follow one another. Plans carry the charge between them."""
    shared_chargers: SharedChargers | None = None
    """Where vehicles share the chargers. Plans give them turns."""

    @property
    def needs_replanning(self) -> bool:
        """Whether it holds a peak, a battery, a forecast or other state that changes by slot."""
        if self.links is not None or self.shared_chargers is not None:
            return True
        return bool(self.peaks or self.battery or self.terms or self.building_mw is not None)

    changes_by_slot = needs_replanning

    @property
    def has_devices(self) -> bool:
        """Whether plans decide more than the vehicles: a battery, or how much solar to use."""
        has_surplus = self.surplus_mw is not None and self.surplus_mw.any()
        return bool(self.battery or has_surplus or self.curtails_solar)

    @property
    def limits_import(self) -> bool:
        """Whether any slot has an import limit."""
        return bool(self.import_limit_mw[self.import_limit_mw.argmin()] < np.inf)

    @property
    def limits_export(self) -> bool:
        """Whether any slot has an export limit."""
        return bool(self.export_limit_mw[self.export_limit_mw.argmin()] < np.inf)

    @property
    def other_mw(self) -> Floats:
        """What the meter would read without vehicles and battery."""
        other_mw = np.zeros(len(self.charge_cost))
        for sign, mw in ((1, self.building_mw), (-1, self.solar_mw), (1, self.surplus_mw)):
            if mw is not None:
                other_mw += sign * mw
        return other_mw

    def for_planning(self, vehicles: Vehicles) -> Vehicles:
        """The vehicles as a linear model should see them: under a taper, at their mean power.

        Linked stays keep their ratings, since their program has the taper's own rows.
        """
        return (
            self.chargers.for_planning(vehicles) if self.chargers and not self.links else vehicles
        )

    def with_fixed_load(self, load_mw: Floats) -> "Site":
        """The site with this load added to its building's, and its limits lowered to match."""
        absorbed_mw = np.zeros(len(load_mw))
        if self.surplus_mw is not None:
            absorbed_mw = np.clip(load_mw, 0, self.surplus_mw)
        added_mw = load_mw - absorbed_mw
        return replace(
            self,
            import_limit_mw=np.maximum(self.import_limit_mw - added_mw, 0),
            export_limit_mw=np.maximum(self.export_limit_mw + added_mw, 0),
            building_mw=load_mw if self.building_mw is None else self.building_mw + load_mw,
            surplus_mw=None if self.surplus_mw is None else self.surplus_mw - absorbed_mw,
        )

    beside = with_fixed_load


@dataclass(frozen=True)
class GivenSchedule:
    """A schedule that is known already. Unlike a closure, it can be saved with its plan."""

    kw: Floats | sparse.csc_array

    def __call__(self) -> Floats:
        return self.kw if isinstance(self.kw, np.ndarray) else np.asarray(self.kw.toarray())


@dataclass(frozen=True)
class Plan:
    """A fleet's schedule. `gap` bounds how far `objective` is from the optimum, in its unit."""

    vehicles: Vehicles
    charge_mw: Floats
    discharge_mw: Floats
    unserved_mwh: float
    objective: float
    gap: float
    _schedule: Callable[[], Floats] = field(repr=False)
    battery_mw: Floats | None = None
    """The stationary battery's power, charging positive. It is no part of `net_mw`."""
    _sparse_kw: sparse.csc_array | None = field(default=None, repr=False)
    """The schedule of a plan over months, which would not fit in memory as a full array."""
    decisions: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    """The value of each variable that the site or a term added, by name."""

    @classmethod
    def of_schedule(
        cls, vehicles: Vehicles, net_kw: Floats, unserved_mwh: float | None = None
    ) -> "Plan":
        """The plan that vehicles by slots of power make. Its objective and gap are NaN."""
        if unserved_mwh is None:
            left = vehicles.replace(energy_kwh=energy_after_kwh(vehicles, net_kw))
            unserved_mwh = float(left.need_kwh.sum() / KW_PER_MW)
        charge, discharge = (np.maximum(kw, 0).sum(axis=0) / KW_PER_MW for kw in (net_kw, -net_kw))
        return cls(vehicles, charge, discharge, unserved_mwh, np.nan, np.nan, GivenSchedule(net_kw))

    @property
    def net_mw(self) -> Floats:
        return self.charge_mw - self.discharge_mw

    @cached_property
    def schedule_kw(self) -> Floats:
        """Vehicles by slots, consumption positive. It is worked out when first asked for."""
        return self._schedule()

    def power_kw(self, vehicles: Vehicles, slot: int) -> Floats:
        """The planned power of the given vehicles, matched by id; zero for those not planned."""
        if not len(self.vehicles) or slot >= len(self.charge_mw):
            return np.zeros(len(vehicles))
        (ids, order), wanted = self._by_id, vehicles.id
        at = np.minimum(ids.searchsorted(wanted), len(ids) - 1)
        return np.where(ids[at] == wanted, self._slot_kw(slot)[order[at]], 0.0)

    def _slot_kw(self, slot: int) -> Floats:
        if (schedule := self._sparse_kw) is None:
            return self.schedule_kw[:, slot]
        kw, cells = np.zeros(len(self.vehicles)), slice(*schedule.indptr[slot : slot + 2])
        kw[schedule.indices[cells]] = schedule.data[cells]
        return kw

    @cached_property
    def _by_id(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.vehicles.id)
        return self.vehicles.id[order], order
