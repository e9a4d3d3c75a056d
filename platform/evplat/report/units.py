"""The units in which aggregators' power and energy are shown. Result files keep their own."""

from collections.abc import Iterable
from dataclasses import dataclass

from evplat.arrays import KW_PER_MW
from evplat.report.numbers import number


@dataclass(frozen=True)
class Units:
    power: str
    energy: str
    factor: float
    """From MW, and from MWh."""

    def amount(self, mwh: float) -> str:
        return f"{number(mwh * self.factor)} {self.energy}"


_KILO = Units("kW", "kWh", KW_PER_MW)
_MEGA = Units("MW", "MWh", 1.0)


def units_for(peaks_mw: Iterable[float]) -> Units:
    """kW and kWh, unless one of the peaks that are shown together reaches a megawatt."""
    return _MEGA if any(peak_mw >= 1 for peak_mw in peaks_mw) else _KILO
