"""Suite 2's instances. Each case is a template, which draws its own numbers and data files."""

from dataclasses import replace
from functools import cached_property

import jinja2
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from evplat.arrays import stream
from evplat.bundled_files import bundled
from evplat.studies.scoring.drivers import draw_drivers, draw_trips
from evplat.studies.scoring.instances import csv_text, log_table
from evplat.studies.scoring.series import SEASONS, draw_reserve, draw_series
from evplat.studies.scoring.sessions import WORKPLACE
from evplat.studies.scoring.suite import SECOND

# Each is a month's last Monday, so that a run reaches into the next billing period.
_STARTS = {
    "winter": "2025-01-27",
    "spring": "2025-04-28",
    "summer": "2025-07-28",
    "autumn": "2025-09-29",
}
HISTORY_DAYS = 56
DAYS = HISTORY_DAYS + 17
_PRICES = ["Day-ahead", "Short", "Long", "Reserve up", "Reserve down"]


class Draw:
    """The random draws that one case's template asks for. No two cases share a random number.

    A method that draws a file keeps it in `files`, and returns the TOML that names it.
    """

    def __init__(self, case: str, seed: int) -> None:
        self.case, self.seed = case, seed
        self.season = list(SEASONS)[(seed + list(SECOND.cases).index(case)) % len(SEASONS)]
        self.start = _STARTS[self.season]
        self.files: dict[str, str] = {}
        self._numbers = self._stream("numbers")
        self._columns: list[str] = []
        self.price_level = self.between(0.75, 1.35)

    def render(self) -> dict[str, str]:
        """The name and text of the case's file, and of each data file that it names."""
        loader = jinja2.FileSystemLoader(bundled("cases") / SECOND.folder)
        templates = jinja2.Environment(
            loader=loader,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        text = templates.get_template(f"{self.case}.toml.j2").render(draw=self)
        series = self._series[list(dict.fromkeys(self._columns))].round(3) + 0.0
        series.insert(0, "Time", self._stamps(np.arange(len(series))))
        return {f"{self.case}.toml": text, f"{self.case}-series.csv": csv_text(series)} | self.files

    def between(self, low: float, high: float, times: float = 1) -> float:
        """A uniform draw, times a size, to three digits."""
        return float(f"{times * self._numbers.uniform(low, high):.3g}")

    def count(self, low: int, high: int) -> int:
        return int(self._numbers.integers(low, high, endpoint=True))

    def price(self, low: float, high: float) -> float:
        """A uniform draw at the instance's price level."""
        return self.between(low, high, self.price_level)

    def series(self, column: str, kw: float | None = None) -> str:
        """A price or a share. With `kw`, that share of so much power."""
        self._columns.append(column)
        keys = f'file = "{self.case}-series.csv", column = "{column}"'
        if column in _PRICES:
            keys += ', unit = "per MWh"'
        elif kw is not None:
            keys += f', unit = "kW", scale = {kw}'
        return f"{{ {keys} }}"

    def homes(self, drivers: int) -> str:
        log = draw_drivers(drivers, DAYS, self._stream("log"))
        return self._keep("log.csv", log_table(log, self._stamps))

    def workplace(self, per_working_day: int) -> str:
        (usual,) = WORKPLACE
        weekend = usual.per_weekend_day * per_working_day / usual.per_working_day
        habit = replace(usual, per_working_day=per_working_day, per_weekend_day=weekend)
        log = habit.draw(DAYS, self._stream("log")).sort_values("arrival_h")
        return self._keep("log.csv", log_table(log, self._stamps))

    def timetable(self, vehicles: int) -> str:
        trips = draw_trips(vehicles, DAYS, self._stream("trips"))
        trips = trips[trips.start_h > 24 * HISTORY_DAYS]
        table = {
            "Vehicle": "bus " + trips.vehicle.astype(str),
            "Departure": self._stamps(trips.start_h),
            "Return": self._stamps(trips.end_h),
            "Distance (km)": trips.km.round(1),
        }
        return self._keep("trips.csv", pd.DataFrame(table))

    def copy(self, path: str) -> str:
        """The name of a bundled file's copy."""
        source = bundled("cases") / path
        self.files[source.name] = source.read_text(encoding="utf-8")
        return f'"{source.name}"'

    @cached_property
    def _series(self) -> pd.DataFrame:
        series = draw_series(DAYS, self._stream("series"), SEASONS[self.season])
        series = series.join(draw_reserve(DAYS, self._stream("reserve")))
        series[_PRICES] = (self.price_level * series[_PRICES]).round(1)
        return series

    def _keep(self, name: str, table: pd.DataFrame) -> str:
        self.files[f"{self.case}-{name}"] = csv_text(table)
        return f'{{ file = "{self.case}-{name}" }}'

    def _stream(self, name: str) -> np.random.Generator:
        return stream(self.seed, "score 2", self.case, name)

    def _stamps(self, hours: ArrayLike) -> list[str]:
        minutes = np.round(60 * (np.asarray(hours) - 24 * HISTORY_DAYS))
        times = pd.Timestamp(self.start) + pd.to_timedelta(minutes, unit="min")
        return list(times.strftime("%Y-%m-%dT%H:%MZ"))
