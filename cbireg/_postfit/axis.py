"""One variable of a reference grid: whether it is a factor or a number, and its points."""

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
from cbireg._postfit.clock import Clock
from cbireg._text import figure, first_few, label, to_error
from cbireg.exceptions import OptionError

_FEW_VALUES = 12  # A number that is cut into a factor counts as one itself, up to so many values.
_GLANCE = 200  # This many values show how densely a number's values lie around a point.


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable with its ``points``: numbers, or for a factor places in ``levels``.

    A date or a duration is a number of days; see `Clock`.
    """

    name: str
    values: pd.Series | None  # on the rows used, if the formula reads it
    points: Any
    levels: Levels | None = None
    is_discrete: bool = True  # a factor, or a number with few values that is taken as one
    is_given: bool = False  # whether the user chose the points
    clock: Clock | None = None

    @property
    def is_date(self) -> bool:
        """Whether the numbers stand for dates."""
        return self.clock is not None and self.clock.is_date

    @cached_property
    def numbers(self) -> Array:
        """A number's values on the rows used."""
        assert self.values is not None
        return self.clock.days if self.clock else self.values.to_numpy(FLOAT, na_value=np.nan)

    @property
    def labels(self) -> pd.Index:
        """The points, as the user knows them."""
        if self.levels is not None:
            return pd.Index(self.levels.levels[self.points].tolist(), tupleize_cols=False)
        if self.clock:
            return self.clock.labels(self.points)
        whole = (self.points == np.round(self.points)).all() and np.abs(self.points).max() < 1e15
        return pd.Index(self.points.astype(int) if whole else self.points)

    @property
    def texts(self) -> list[str]:
        """The points as they are printed, no two of them alike."""
        labels = self.labels.tolist()
        texts = [_number_text(at) if isinstance(at, float) else label(at) for at in labels]
        return texts if len(set(texts)) == len(texts) else list(map(repr, labels))

    @property
    def mean_text(self) -> str:
        """The one point of a number that is held at its mean, with the digits that place it."""
        mean, span = self.points[0], np.nanmax(self.numbers) - np.nanmin(self.numbers)
        if self.clock:
            return label(self.clock.rounded(mean))
        return to_error(mean, span) if 0 < span < abs(mean) / 100 else figure(mean, 4)

    def column(self, points: Any) -> Any:
        """Return some points as data for the formula, in the type of the fitted column."""
        if self.levels is None:
            return self.clock.column(points) if self.clock else points
        assert self.values is not None
        examples = np.zeros(len(self.levels.levels) + 1, dtype=int)  # the last is for no level
        examples[self.levels.values] = np.arange(len(self.values))
        return self.values.iloc[examples[points]].reset_index(drop=True)

    def steps(self, points: Array) -> Array:
        """Return the step at each point for a numerical derivative that takes three of them.

        It is small beside the distance to the nearest twentieth of the values, so that it suits the
        low end of a logged number as well as the high end. Near the greatest value it is negative,
        as a spline ends there.
        """
        values = np.unique(self.numbers[np.isfinite(self.numbers)])
        some = values[spread_rows(len(values), _GLANCE)]
        distinct, which = np.unique(points, return_inverse=True)
        near = np.quantile(np.abs(distinct[:, None] - some), 0.05, axis=1, method="higher")[which]
        steps = np.maximum(1e-4 * near, 1e-9 * np.abs(points))
        # A power of two is added to a large number without rounding.
        steps = self.clock.step(steps) if self.clock else 2 ** np.ceil(np.log2(steps + 1e-300))
        return np.where(points + 3 * steps > values[-1], -steps, steps)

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
        number = np.nan
        try:
            if self.clock is None and not isinstance(value, str):
                number = float(value)
            elif self.clock and (
                isinstance(value, np.timedelta64) or not pd.api.types.is_number(value)
            ):
                number = self.clock.read(value)
        except (TypeError, ValueError):
            pass
        if np.isfinite(number):
            return number
        kind = "dates" if self.is_date else "durations" if self.clock else "finite numbers"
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


def _number_text(value: float) -> str:
    """Write a number as it was typed, or with six digits if it must have been computed."""
    is_typed = float(f"{value:.12g}") == value and not value.is_integer()
    return f"{value:.12g}" if is_typed else figure(value, 6)


def _is_broken_curve(design: Design, name: str, codes: list[str]) -> bool:
    """Tell whether a number has a numeric term, and is a factor only in tests such as I(x > 5)."""
    numeric = (code for code in getattr(design.recipe, "levels", ()) if code not in design.factors)
    return any(name in variables_of(design, code) for code in numeric) and all(
        design.factors[code].levels.tolist() == [False, True] and uncoded(code) == code
        for code in codes
    )


def read_axis(design: Design, name: str, kept: Mask, frame: Any = None) -> Axis:
    """Read a variable, and give it its default points by how the design coded its terms."""
    values = read_variable(design, name, frame)
    codes = [code for code in design.factors if name in variables_of(design, code)]
    for code in (code for code in codes if variables_of(design, code) == [name]):
        # A factor of the formula gives the levels their order, if it has one for each value.
        factor = design.factors[code]
        if uncoded(code) == name or len(factor.levels) == values.nunique(dropna=False):
            firsts = np.unique(factor.values, return_index=True)[1]
            names = pd.Index(values.iloc[firsts].tolist(), tupleize_cols=False)
            return Axis(name, values, np.arange(len(firsts)), Levels(factor.values, names))
    axis = Axis(name, values, None, clock=Clock.of(values))
    if axis.clock is None and values.dtype.kind not in "iuf":  # text has no mean
        levels = as_levels(name, values)
        return Axis(name, values, np.flatnonzero(levels.used), levels)
    numbers = axis.numbers
    finite = np.isfinite(numbers)
    inner = numbers[finite & kept] if (finite & kept).any() else numbers[finite]
    low, high = inner.min(), inner.max()
    if codes and not _is_broken_curve(design, name, codes):
        # A number that is cut into a factor takes every value, as emmeans has it in factor().
        points = np.unique(inner)
        return replace(axis, points=points, is_discrete=len(points) <= _FEW_VALUES)
    # Among bare columns, one with two values may be one of several dummies of a factor.
    if design.formula is not None and low < high and np.isin(inner, (low, high)).all():
        return replace(axis, points=np.array([low, high]))
    # A rejected code, such as 9999, would carry the mean to where no sound row is.
    ordinary = finite & (np.abs(numbers - (low + high) / 2) <= high - low)
    ordinary &= ~design.suspect_rows
    mean = np.average(numbers[ordinary], weights=design.cases[ordinary])
    return replace(axis, points=np.array([np.clip(mean, low, high)]), is_discrete=False)
