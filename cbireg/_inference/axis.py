"""One variable of a reference grid: whether it is a factor or a number, and its values there."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._design.values import FLOAT, Levels, as_levels
from cbireg._formula.syntax import uncoded
from cbireg._formula.variables import read_variable, variables_of
from cbireg._text import figure, first_few, label
from cbireg.exceptions import OptionError

_DAY = pd.Timedelta(days=1)
_MOST_VALUES = 2000  # of a number that is cut into a factor
_FEW_VALUES = 12  # such a number counts as a factor itself


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable with its ``points``: numbers, or for a factor places in ``levels``.

    A date is a number of days since 1970, as in matplotlib.
    """

    name: str
    values: pd.Series | None  # on the rows used, if the formula reads it
    points: Any
    levels: Levels | None = None
    is_discrete: bool = True  # a factor, or a number with few values that is taken as one
    is_given: bool = False  # whether the user chose the points

    @property
    def is_date(self) -> bool:
        """Whether the numbers stand for dates."""
        return self.levels is None and self.values is not None and self.values.dtype.kind == "M"

    @cached_property
    def numbers(self) -> Array:
        """A number's values on the rows used."""
        assert self.values is not None
        values = (self.values - self._epoch) / _DAY if self.is_date else self.values
        return np.asarray(values.to_numpy(FLOAT, na_value=np.nan))

    @property
    def _epoch(self) -> pd.Timestamp:
        assert self.values is not None
        return pd.Timestamp("1970-01-01", tz=self.values.dt.tz)

    def _dates(self, days: Array) -> pd.Index:
        """Turn numbers back into dates, without a time of day if the data have none."""
        whole = not np.nan_to_num(self.numbers % 1).any()
        return self._epoch + pd.to_timedelta(days, unit="D").round("D" if whole else "ms")

    @property
    def labels(self) -> pd.Index:
        """The points, as the user knows them."""
        if self.levels is not None:
            return pd.Index(self.levels.levels[self.points].tolist(), tupleize_cols=False)
        if self.is_date:
            return self._dates(self.points)
        whole = (self.points == np.round(self.points)).all() and np.abs(self.points).max() < 1e15
        return pd.Index(self.points.astype(int) if whole else self.points)

    @property
    def texts(self) -> list[str]:
        """The points, as they are printed."""
        return [figure(at, 6) if isinstance(at, float) else label(at) for at in self.labels]

    def column(self, places: Rows) -> Any:
        """Return some of the points as data for the formula. A factor keeps its column's type."""
        if self.levels is None:
            return self._dates(self.points[places]) if self.is_date else self.points[places]
        assert self.values is not None
        examples = np.zeros(len(self.levels.levels) + 1, dtype=int)  # the last is for no level
        examples[self.levels.values] = np.arange(len(self.values))
        return self.values.iloc[examples[self.points[places]]].reset_index(drop=True)

    def nearest(self) -> Rows:
        """Return the point of each row used: its level or the nearest number, and -1 for none."""
        if self.levels is not None:
            places = np.full(len(self.levels.levels) + 1, -1)
            places[self.points] = np.arange(len(self.points))
            return places[self.levels.values]
        distances = np.abs(self.numbers[:, None] - self.points)
        return np.where(np.isnan(self.numbers), -1, distances.argmin(axis=1))

    def at(self, values: Any) -> "Axis":
        """Return the variable at the value, or the values, that the user gave."""
        wanted = list(values) if pd.api.types.is_list_like(values) else [values]
        if not wanted:
            raise OptionError(f"at has no value for {self.name!r}.")
        points = [self._number(v) for v in wanted] if self.levels is None else self._places(wanted)
        return replace(self, points=pd.unique(np.array(points)), is_given=True)

    def _number(self, value: Any) -> float:
        try:
            if self.is_date and not pd.api.types.is_number(value):
                date = pd.Timestamp(value)
                date = date if date.tz else date.tz_localize(self._epoch.tz)
                return float((date - self._epoch) / _DAY)
            if not (self.is_date or isinstance(value, str)) and np.isfinite(float(value)):
                return float(value)
        except (TypeError, ValueError):
            pass
        kind = "dates" if self.is_date else "finite numbers"
        raise OptionError(f"at needs {kind} for {self.name!r}, not {value!r}.")

    def _places(self, wanted: list[Any]) -> list[int]:
        assert self.levels is not None
        used = np.flatnonzero(self.levels.used).tolist()
        known = dict(zip(self.levels.levels[used].tolist(), used, strict=True))
        for value in wanted:
            if not pd.api.types.is_hashable(value) or value not in known:
                raise OptionError(
                    f"at has {value!r} for {self.name!r}, whose levels are "
                    f"{first_few([repr(level) for level in known], 10)}."
                )
        return [known[value] for value in wanted]


def read_axis(design: Design, name: str, kept: Mask, frame: Any = None) -> Axis:
    """Read a variable, tell a factor from a number, and give it its default points."""
    values = read_variable(design, name, frame)
    codes = [code for code in design.factors if name in variables_of(design, code)]
    for code in (code for code in codes if variables_of(design, code) == [name]):
        # A factor of the formula gives the levels their order, if it has one for each value.
        factor = design.factors[code]
        if uncoded(code) == name or len(factor.levels) == values.nunique(dropna=False):
            firsts = np.unique(factor.values, return_index=True)[1]
            names = pd.Index(values.iloc[firsts].tolist(), tupleize_cols=False)
            return Axis(name, values, np.arange(len(firsts)), Levels(factor.values, names))
    if values.dtype.kind not in "iufM":
        levels = as_levels(name, values)
        return Axis(name, values, np.flatnonzero(levels.used), levels)
    axis = Axis(name, values, None)
    numbers = axis.numbers
    finite = np.isfinite(numbers)
    inner = numbers[finite & kept] if (finite & kept).any() else numbers[finite]
    low, high = inner.min(), inner.max()
    if any(uncoded(code) != code for code in codes):  # as in C(x // 10), which emmeans takes so
        points = np.unique(inner)
        some = points[spread_rows(len(points), _MOST_VALUES)]
        return replace(axis, points=some, is_discrete=len(points) <= _FEW_VALUES)
    # Among bare columns, one with two values may be one of several dummies of a factor.
    if design.formula is not None and low < high and np.isin(inner, (low, high)).all():
        return replace(axis, points=np.array([low, high]))
    # A rejected code, such as 9999, would carry the mean to where no sound row is.
    ordinary = finite & (np.abs(numbers - (low + high) / 2) <= high - low)
    mean = np.average(numbers[ordinary], weights=design.cases[ordinary])
    return replace(axis, points=np.array([np.clip(mean, low, high)]), is_discrete=False)
