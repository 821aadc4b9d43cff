"""Dates and durations as numbers of days, so that a reference grid can average and vary them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array

_KINDS = ("date", "datetime", "datetime64", "timedelta", "timedelta64")
_MONTH = 30


@dataclass(frozen=True, eq=False)
class Clock:
    """Converts between one column's times and days, which for dates count from 1970 in UTC.

    A formula must get back the column's own type and unit, since ``pd.to_numeric(day)`` counts in
    that unit, and a ``datetime.date`` has other methods than a column of pandas.
    """

    times: pd.Series  # the column, in one of pandas' own types
    dtype: Any  # the type that it came in
    is_calendar: bool  # whether that type holds only whole days, as datetime.date does

    @classmethod
    def of(cls, values: pd.Series) -> "Clock | None":
        """Return the clock of a column, or None if it holds no times."""
        kind, times = pd.api.types.infer_dtype(values, skipna=True), values
        if kind not in _KINDS:
            return None
        if not isinstance(values.array, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray):
            cells = values.astype(object).where(values.notna(), None)
            zone = getattr(cells.dropna().iloc[0], "tzinfo", None)
            dated = pd.DatetimeTZDtype("us", zone) if zone else "M8[us]"
            times = pd.Series(cells.tolist(), dtype=dated if kind.startswith("date") else "m8[us]")
        return cls(times, values.dtype, kind == "date")

    @property
    def is_date(self) -> bool:
        """Whether the times are dates, and not durations."""
        return bool(self.times.dtype.kind == "M")

    @cached_property
    def days(self) -> Array:
        """The column's own values, with NaN for a missing one."""
        return _days(self.times)

    @cached_property
    def _ticks_per_day(self) -> int:
        return int(np.timedelta64(1, "D") // np.timedelta64(1, self.times.dt.unit))

    @cached_property
    def _grain(self) -> int:
        """The ticks that a time is rounded to, so that 10:00 does not come back as 09:59:59.999."""
        if self.is_calendar:
            return self._ticks_per_day
        blur = 4 * np.spacing(np.nanmax(np.abs(self.days))) * self._ticks_per_day
        return int(10 ** np.ceil(np.log10(max(blur, 1))))

    def labels(self, days: Array) -> pd.Index:
        """Return some numbers of days as pandas' times."""
        whole = np.floor(days)
        grains = np.rint((days - whole) * self._ticks_per_day / self._grain).astype(np.int64)
        ticks = whole.astype(np.int64) * self._ticks_per_day + grains * self._grain
        times = pd.Index(ticks.view(f"{self.times.dtype.kind}8[{self.times.dt.unit}]"))
        zone = getattr(self.times.dtype, "tz", None)
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)

    def column(self, days: Array) -> pd.Series:
        """Return some numbers of days in the type that the column came in."""
        times = self.labels(days)
        return pd.Series(times.date if self.is_calendar else times).astype(self.dtype)

    def read(self, value: Any) -> float:
        """Return the days of one time that the user gave."""
        time = pd.Timestamp(value) if self.is_date else pd.Timedelta(value)
        if self.is_date and time.tz is None:
            time = time.tz_localize(self.times.dt.tz)
        return float(_days(pd.Series([time]))[0])

    def rounded(self, day: float) -> Any:
        """Return a time with no more detail than a reader needs beside the column's range."""
        span = (np.nanmax(self.days) - np.nanmin(self.days)) * 86400
        units = (("min", 60), ("s", 1), ("ms", 1e-3), ("us", 0))
        unit = next(name for name, seconds in units if span >= 1000 * seconds)
        time = self.labels(np.array([day]))[0]
        return time.round(unit, time.dst() != pd.Timedelta(0)) if self.is_date else time.round(unit)

    def step(self, wanted: Array) -> Array:
        """Return steps near those wanted that the formula will notice, even by ``.dt.days``."""
        distinct = np.unique(self.days[~np.isnan(self.days)])
        # A change of the clocks makes one day 23 hours long.
        if np.ptp(distinct) >= _MONTH or (np.diff(distinct) > 0.95).all():
            return np.ones(len(wanted))
        grain = self._grain / self._ticks_per_day
        return np.ceil(wanted / grain) * grain


def _days(times: pd.Series) -> Array:
    ticks = (times.dt.tz_convert(None) if getattr(times.dtype, "tz", None) else times).to_numpy()
    return np.asarray((ticks - np.zeros((), ticks.dtype)) / np.timedelta64(1, "D"))
