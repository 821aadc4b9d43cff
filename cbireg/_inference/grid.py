"""The reference grid: the values of the data's own variables at which a model is shown.

As in R's emmeans, it crosses every level of each factor with the mean of each number. A number
with only two values counts as a factor. A cell fixes some of the variables, and its model columns
are the plain average over the grid's values of the others.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.effects import Averages
from cbireg._core.linalg import blocks
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import MAX_COLUMNS, Design
from cbireg._formula.coding import Block
from cbireg._formula.recipe import Recipe
from cbireg._formula.syntax import uncoded
from cbireg._formula.variables import model_variables, variables_of
from cbireg._inference.axis import Axis, read_axis
from cbireg._options import suggestion
from cbireg._text import counted, figure, first_few, label
from cbireg.exceptions import DataError, OptionError

_MOST_POINTS = 10**7  # of the grid over one term's variables, or of shares of absorbed levels
_BLOCK_CELLS = 1 << 23
_MOST_LISTED = 4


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
