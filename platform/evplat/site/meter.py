"""What was measured at a site during one market day."""

from dataclasses import dataclass, field, fields

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.physics.bank import Departures, SlotPower
from evplat.fleet.physics.timetabled import LevelChanges


@dataclass
class Meter:
    """Arrays hold the day's slots."""

    first: int
    """The day's first slot, counted from the run's start."""
    soc_bands: Floats
    """Slots by the 10th, 50th and 90th percentile of the state of charge."""
    by_place_kw: Floats
    """Places by slots: a spread fleet's vehicles, with the drivers who were lost."""
    plugged: Floats
    charge_kw: Floats
    discharge_kw: Floats
    billed_kw: Floats
    """`SlotPower` describes this and the next four."""
    cut_kw: Floats
    sold_kw: Floats
    retail_difference: Floats
    buy_back_difference: Floats
    lost_drivers_kw: Floats
    """The load of drivers lost to a rival. It is on the network, but not on this meter."""
    building_kw: Floats
    solar_kw: Floats
    curtailed_kw: Floats
    battery_kw: Floats
    """The stationary battery's charging, less its discharging."""
    battery_kwh: Floats
    import_limit_kw: Floats
    """This and the next are recorded only at a site with a building, solar or a battery."""
    export_limit_kw: Floats
    departures: dict[int, Departures] = field(default_factory=dict)
    """By the slot of the day in which they left."""
    level_changes: list[LevelChanges] = field(default_factory=list)
    """Of a timetable's vehicles, slot by slot."""
    arrived_need_kwh: float = 0.0
    """Of all drivers, won or lost. A need that was only declared counts when its stay ends."""
    lost_sessions: int = 0

    @classmethod
    def blank(cls, first: int, end: int, places: int) -> "Meter":
        slots = end - first
        arrays = {one.name: np.zeros(slots) for one in fields(cls) if one.type is Floats}
        arrays["soc_bands"] = np.full((slots, 3), np.nan)
        arrays["by_place_kw"] = np.zeros((places, slots))
        return cls(first, **arrays)  # type: ignore[arg-type]

    def record(self, slot: int, power: SlotPower) -> None:
        self.charge_kw[slot] = power.charge_kw
        self.discharge_kw[slot] = power.discharge_kw
        self.billed_kw[slot] = power.billed_kw
        self.cut_kw[slot] = power.cut_kw
        self.sold_kw[slot] = power.sold_kw
        self.retail_difference[slot] = power.retail_difference
        self.buy_back_difference[slot] = power.buy_back_difference

    @property
    def vehicles_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw

    @property
    def net_kw(self) -> Floats:
        load_kw = self.building_kw - self.solar_kw
        return self.vehicles_kw + (load_kw + self.curtailed_kw + self.battery_kw)

    @property
    def net_mw(self) -> Floats:
        return self.net_kw / KW_PER_MW
