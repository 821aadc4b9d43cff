"""The reference grid: the values of the data's own variables at which a model is shown.

As in R's emmeans, it crosses every level of each factor with the mean of each number. A number
with only two values counts as a factor. A cell fixes some of the variables, and its model columns
are the plain average over the grid's values of the others.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.effects import Averages
from cbireg._core.linalg import blocks
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import MAX_COLUMNS, Design
from cbireg._design.values import FLOAT, Levels, as_levels
from cbireg._formula.coding import Block
from cbireg._formula.recipe import Recipe
from cbireg._formula.syntax import uncoded
from cbireg._formula.variables import model_variables, read_variable, variables_of
from cbireg._options import suggestion
from cbireg._text import counted, figure, first_few, label
from cbireg.exceptions import DataError, OptionError

_DAY = pd.Timedelta(days=1)
# A number that the formula cuts into a factor is taken at this many values at most.
_MOST_VALUES = 2000
_FEW_VALUES = 12  # If such a number has at most this many values, it counts as a factor itself.

# This limits the grid over one term's variables, and the table of absorbed levels' shares.
_MOST_POINTS = 10**7
_BLOCK_CELLS = 1 << 23
_MOST_LISTED = 4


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
    ordinary &= ~design.suspect_rows
    mean = np.average(numbers[ordinary], weights=design.cases[ordinary])
    return replace(axis, points=np.array([np.clip(mean, low, high)]), is_discrete=False)


@dataclass(frozen=True)
class Grid:
    """A design's variables, each with its points."""

    design: Design
    axes: dict[str, Axis]

    @classmethod
    def of(cls, design: Design, kept: Mask, at: Any = None, frame: Any = None) -> "Grid":
        """Read the variables. ``frame`` is the aligned table, for a fit that has none."""
        for code in design.recipe.unstable():
            raise DataError(
                f"A row's value of {code!r} depends on the other rows, or on a variable that has "
                "changed since the fit, so the model has no value on a grid. Use center() or "
                "standardize(), or make the term a column of the data."
            )
        axes = {name: read_axis(design, name, kept, frame) for name in model_variables(design)}
        for name, factor in design.absorbed.items():
            key = _absorbed_key(design, name)
            values = axes[key].values if key in axes else None
            axes[key] = Axis(key, values, np.unique(factor.values[kept]), factor)
        if not (at is None or isinstance(at, Mapping)):
            raise OptionError(f'at must be a dict such as {{"x": [1, 2]}}, not {at!r}.')
        grid = cls(design, axes)
        for name, values in (at or {}).items():
            grid = grid.at(grid.find(name, "at"), values)
        return grid

    @property
    def variables(self) -> list[str]:
        """The variables that the terms read. A column of ones among bare arrays is none."""
        design, constant = self.design, self.design.problem.constant
        ones = None if constant is None or design.formula else design.exog_names[constant]
        return [name for name in model_variables(design) if name != ones]

    def find(self, name: Any, option: str) -> str:
        """Return the variable that an option names. A factor may be named as in the formula."""
        for spelling in (name, uncoded(name)) if isinstance(name, str) else ():
            if spelling in self.axes:
                return spelling
        known = first_few([repr(name) for name in self.axes], 8) or "none"
        raise OptionError(
            f"{option} must name a variable that the model's terms use, not {name!r}."
            + (suggestion(name, self.axes) or f" They use {known}.")
        )

    def at(self, name: str, values: Any) -> "Grid":
        """Return the grid with these points for one variable."""
        return Grid(self.design, self.axes | {name: self.axes[name].at(values)})

    def with_points(self, name: str, points: Any, *, is_given: bool = False) -> "Grid":
        """Return the grid with other points for one variable."""
        axis = replace(self.axes[name], points=points, is_given=is_given)
        return Grid(self.design, self.axes | {name: axis})

    def columns(self, fixed: Sequence[str]) -> Array:
        """Return all the model's columns, aliased ones too, for each cell of these variables.

        The last variable varies fastest. A term depends on few variables, so each is averaged over
        its own small grid, and the whole grid is never built.
        """
        recipe, places = self.design.recipe, self._places(fixed)
        if not isinstance(recipe, Recipe):
            cells = prod(len(self.axes[name].points) for name in fixed)
            parts = [
                axis.points[places[name]] if name in fixed else np.full(cells, axis.points.mean())
                for name in model_variables(self.design)
                for axis in [self.axes[name]]
            ]
            return np.column_stack(parts)
        return np.hstack([self._block(recipe, block, fixed, places) for block in recipe.blocks])

    def _places(self, names: Sequence[str], cells: Rows | None = None) -> dict[str, Rows]:
        """Return each variable's point in some cells of their grid, by default in all."""
        shape = [len(self.axes[name].points) for name in names]
        cells = np.arange(prod(shape)) if cells is None else cells
        return dict(zip(names, np.unravel_index(cells, shape) if names else (), strict=True))

    def _cells(self, names: Sequence[str], places: dict[str, Rows]) -> Rows:
        """Undo `_places`, for some of its variables."""
        cells = np.zeros(len(next(iter(places.values()))), dtype=int)
        for name in names:
            cells = cells * len(self.axes[name].points) + places[name]
        return cells

    def _block(
        self, recipe: Recipe, block: Block, fixed: Sequence[str], places: dict[str, Rows]
    ) -> Array:
        used = dict.fromkeys(name for code, _ in block for name in variables_of(self.design, code))
        own, others = [n for n in fixed if n in used], [n for n in used if n not in fixed]
        cells, each = (prod(len(self.axes[n].points) for n in some) for some in (own, others))
        if cells * each > _MOST_POINTS:
            raise DataError(
                f"The grid of {', '.join(used)} has {cells * each:,} points. Choose fewer with at=."
            )
        averages = []
        for some in blocks(cells, each * MAX_COLUMNS, _BLOCK_CELLS):
            rows = np.arange(some.start * each, min(some.stop, cells) * each)
            inner = self._places([*own, *others], rows)
            table = pd.DataFrame(
                {name: self.axes[name].column(at) for name, at in inner.items()}, range(len(rows))
            )
            columns = _evaluated(recipe, block, table)
            averages.append(columns.reshape(-1, each, columns.shape[1]).mean(axis=1))
        return np.vstack(averages)[self._cells(own, places)]

    def averages(self, fixed: Sequence[str]) -> Averages:
        """Return how much each absorbed level counts in each cell of these variables."""
        factors = [self.axes[_absorbed_key(self.design, name)] for name in self.design.absorbed]
        own = [name for name in fixed if any(axis.name == name for axis in factors)]
        places, count = self._places(own), prod(len(self.axes[name].points) for name in own)
        sizes = [len(factor.levels) for factor in self.design.absorbed.values()]
        if count > 1 and count * sum(sizes) > _MOST_POINTS:
            raise DataError(f"{' and '.join(own)} has too many levels. Choose some with at=.")
        parts = []
        for axis, size in zip(factors, sizes, strict=True):
            parts.append(np.zeros((count, size)))
            if axis.name in own:
                parts[-1][np.arange(count), axis.points[places[axis.name]]] = 1
            else:
                parts[-1][:, axis.points] = 1 / len(axis.points)
        return Averages(np.hstack(parts), self._cells(own, self._places(fixed)))

    def conditions(self, fixed: Sequence[str]) -> list[list[str]]:
        """Return each other variable's name, its values in words, and "at", "mean" or "over"."""
        found, unused = [], set(model_variables(self.design)) - set(self.variables)
        for name, axis in self.axes.items():
            if name in fixed or name in unused:
                continue
            if len(axis.points) == 1:
                is_mean = axis.levels is None and not axis.is_given
                text = figure(axis.points[0], 4) if is_mean and not axis.is_date else axis.texts[0]
                found.append([name, text, "mean" if is_mean else "at"])
            else:
                noun = "value" if axis.levels is None else "level"
                few = len(axis.points) <= _MOST_LISTED
                text = ", ".join(axis.texts) if few else counted(len(axis.points), noun)
                found.append([name, text, "over"])
        return found


def describe_conditions(conditions: list[list[str]], rename: Callable[[str], str]) -> str:
    """Put the `Grid.conditions` in sentences."""
    held = [
        f"{rename(name)} = {text}{' (its mean)' if kind == 'mean' else ''}"
        for name, text, kind in conditions
        if kind != "over"
    ]
    averaged = [f"{rename(name)} ({text})" for name, text, kind in conditions if kind == "over"]
    sentences = [
        f"{opening} {first_few(some, 8)}."
        for opening, some in (("At", held), ("Averaged equally over", averaged))
        if some
    ]
    return " ".join(sentences)


def _absorbed_key(design: Design, name: str) -> str:
    """Keep an absorbed factor apart from a column of the same name but with other values."""
    return f"{name} (absorbed)" if name in design.misnamed else name


def _evaluated(recipe: Recipe, block: Block, table: pd.DataFrame) -> Array:
    """Return a block's columns, or say where on the grid it has none."""
    term = ":".join(code for code, _ in block)
    try:
        columns = recipe.block_columns(block, table)
        reason, lacking = "", np.isnan(columns).any(axis=1)
        if not lacking.any():
            return columns
        table = table[lacking]
    except DataError as error:
        reason = f" {error}"
    where = ", ".join(
        f"{name} = {first_few([label(value) for value in pd.unique(table[name])], 4)}"
        for name in table
    )
    raise DataError(
        f"{term!r} has no value on the grid, where {where}. Choose other values with at=.{reason}"
    )
