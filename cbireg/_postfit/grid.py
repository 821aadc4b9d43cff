"""The reference grid: the values of the data's own variables at which a model is shown.

As in R's emmeans, it crosses every level of each factor with the mean of each number. A number
with only two values counts as a factor. A cell fixes some of the variables, and its model columns
are the plain average over the grid's values of the others.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.effects import Averages
from cbireg._core.linalg import blocks
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import MAX_COLUMNS, Design
from cbireg._design.table import DataTable
from cbireg._design.values import Numbers
from cbireg._formula.coding import Block, multiply_out
from cbireg._formula.recipe import Recipe
from cbireg._formula.syntax import uncoded
from cbireg._formula.variables import model_variables, variables_of
from cbireg._options import suggestion
from cbireg._postfit.axis import Axis, read_axis
from cbireg._postfit.dummies import Dummies, find_dummies
from cbireg._text import counted, first_few, label
from cbireg.exceptions import DataError, OptionError

# This limits the grid over one term's variables, and the table of absorbed levels' shares.
_MOST_POINTS = 10**7
# The numbers that are averaged over all their values are thinned to so many points in a term.
_MOST_AVERAGED = 10**6
_BLOCK_CELLS = 1 << 23
_MOST_LISTED = 4


@dataclass(frozen=True)
class Grid:
    """A design's variables, each with its points."""

    design: Design
    axes: dict[str, Axis]
    dummies: list[Dummies] = field(default_factory=list)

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
        dummies = find_dummies(axes.values(), kept, np.broadcast_to(design.counts, len(kept)))
        for name, factor in design.absorbed.items():
            key = _absorbed_key(design, name)
            values = axes[key].values if key in axes else None
            axes[key] = Axis(key, values, np.unique(factor.values[kept]), factor)
        if not (at is None or isinstance(at, Mapping)):
            raise OptionError(f'at must be a dict such as {{"x": [1, 2]}}, not {at!r}.')
        grid = cls(design, axes, dummies)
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
        return replace(self, axes=self.axes | {name: self.axes[name].at(values)})

    def with_points(self, name: str, points: Any, *, is_given: bool = False) -> "Grid":
        """Return the grid with other points for one variable."""
        axis = replace(self.axes[name], points=points, is_given=is_given)
        return replace(self, axes=self.axes | {name: axis})

    def columns(self, fixed: Sequence[str], along: str | None = None) -> Array:
        """Return all the model's columns, aliased ones too, for each cell of these variables.

        The last variable varies fastest. A term depends on few variables, so each is averaged over
        its own small grid, and the whole grid is never built. If a variable is named as ``along``,
        the result has the columns' derivatives with respect to it.
        """
        recipe, places = self.design.recipe, self._places(fixed)
        if not isinstance(recipe, Recipe):
            cells = prod(len(self.axes[name].points) for name in fixed)
            if along is not None:
                return np.tile(np.equal(model_variables(self.design), along) * 1.0, (cells, 1))
            parts = [
                axis.points[places[name]] if name in fixed else np.full(cells, axis.points.mean())
                for name in model_variables(self.design)
                for axis in [self.axes[name]]
            ]
            return np.column_stack(parts)
        return np.hstack([self._block(recipe, block, fixed, along) for block in recipe.blocks])

    def _places(self, names: Sequence[str]) -> dict[str, Rows]:
        """Return each variable's point in every cell of their grid."""
        shape = [len(self.axes[name].points) for name in names]
        cells = np.arange(prod(shape))
        return dict(zip(names, np.unravel_index(cells, shape) if names else (), strict=True))

    def _cells(self, names: Sequence[str], places: dict[str, Rows]) -> Rows:
        """Undo `_places`, for some of its variables."""
        cells = np.zeros(len(next(iter(places.values()), [0])), dtype=int)
        for name in names:
            cells = cells * len(self.axes[name].points) + places[name]
        return cells

    def _block(
        self, recipe: Recipe, block: Block, fixed: Sequence[str], along: str | None
    ) -> Array:
        """Return one block of `columns`."""
        used = dict.fromkeys(name for code, _ in block for name in variables_of(self.design, code))
        own, others = [n for n in fixed if n in used], [n for n in used if n not in fixed]
        points = {name: self.axes[name].points for name in own}
        cells = prod(map(len, points.values()))
        averaged = self._averaged(recipe, block, others, fixed, _MOST_AVERAGED // cells)
        points |= {name: averaged[name][0] for name in others}
        shape = list(map(len, points.values()))
        if prod(shape) > _MOST_POINTS:
            raise DataError(
                f"The grid of {', '.join(used)} has {prod(shape):,} points. Choose fewer with at=."
            )
        shares: Array = np.ones(1)
        for name in others:
            shares = np.outer(shares, averaged[name][1]).ravel()
        each, averages = len(shares), []
        for some in blocks(cells, each * MAX_COLUMNS, _BLOCK_CELLS):
            rows = np.arange(some.start * each, min(some.stop, cells) * each)
            places = np.unravel_index(rows, shape) if shape else ()
            at = {name: points[name][place] for name, place in zip(points, places, strict=True)}
            table = pd.DataFrame({n: self.axes[n].column(at[n]) for n in at}, range(len(rows)))
            columns = _evaluated(recipe, block, table)
            if along in at:
                axis, width = self.axes[along], columns.shape[1]
                columns = _derivatives(recipe, block, table, axis, at[along], width)
            elif along is not None:
                columns = np.zeros_like(columns)
            averages.append(shares @ columns.reshape(-1, each, columns.shape[1]))
        return np.vstack(averages)[self._cells(own, self._places(fixed))]

    def _averaged(
        self, recipe: Recipe, block: Block, names: list[str], fixed: Sequence[str], room: int
    ) -> dict[str, tuple[Array, Array]]:
        """Return the points over which a block averages each variable, and their shares.

        A number that is cut into a factor may have a point for every row. If the block sees only
        its level, one point stands for each level. Otherwise its points are thinned, if need be, to
        keep their grid within ``room`` points.
        """
        found, many = {}, []
        for name in names:
            axis = self.axes[name]
            points = axis.points
            counts: Any = np.ones(len(points))
            codes = [code for code, _ in block if name in variables_of(self.design, code)]
            if len(points) > 1 and not (axis.is_discrete or axis.is_given):
                if all(
                    c in self.design.factors and variables_of(self.design, c) == [name]
                    for c in codes
                ):
                    table = DataTable.of(pd.DataFrame({name: axis.column(points)}))
                    levels = [recipe.trial_values(table, code).values for code in codes]
                    _, firsts, counts = np.unique(
                        levels, axis=1, return_index=True, return_counts=True
                    )
                    points = points[firsts]
                else:
                    many.append(name)
            for group in self._whole_factors(fixed):
                if name in group.names:
                    counts = np.where(axis.labels == 1, 1, group.level_count - 1)
            found[name] = points, counts / counts.sum()
        room //= prod(len(found[name][0]) for name in names if name not in many)
        for name in many:
            points = found[name][0]
            points = points[spread_rows(len(points), max(int(room ** (1 / len(many))), 10))]
            found[name] = points, np.full(len(points), 1 / len(points))
        return found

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
        for group in self._whole_factors(fixed):
            unused.update(group.names)
            names = f"the factor behind {first_few(group.names, _MOST_LISTED)}"
            found.append([names, counted(group.level_count, "level"), "over"])
        for name, axis in self.axes.items():
            if name in fixed or name in unused:
                continue
            if len(axis.points) == 1:
                is_mean = axis.levels is None and not axis.is_given
                text = axis.mean_text if is_mean else axis.texts[0]
                found.append([name, text, "mean" if is_mean else "at"])
            else:
                noun = "value" if axis.levels is None else "level"
                few = len(axis.points) <= _MOST_LISTED
                text = ", ".join(axis.texts) if few else counted(len(axis.points), noun)
                found.append([name, text, "over"])
        return found

    def _whole_factors(self, fixed: Sequence[str]) -> list[Dummies]:
        """Return the factors of which no dummy is fixed, so that their levels can be averaged."""
        return [
            group
            for group in self.dummies
            if not any(name in fixed or self.axes[name].is_given for name in group.names)
        ]

    def with_other_dummies_at_zero(self, fixed: Sequence[str]) -> "Grid":
        """Set a factor's other dummies to 0, if one of them is fixed or has been given a value."""
        grid, whole = self, self._whole_factors(fixed)
        for name in (name for group in self.dummies if group not in whole for name in group.names):
            if name not in fixed and not self.axes[name].is_given:
                grid = grid.at(name, 0)
        return grid

    def warnings(self, fixed: Sequence[str]) -> list[str]:
        """Warn of dummies of one factor that are 1 together somewhere on the grid."""
        return [
            f"{first_few(group.names, _MOST_LISTED)} look like the dummies of one factor, as no "
            "row has two of them, but some cells of these results do. Put the factor itself in the "
            "formula."
            for group in self.dummies
            if group not in self._whole_factors(fixed)
            and sum(self.axes[name].labels.max() > 0 for name in group.names) > 1
        ]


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
    term, reason = ":".join(code for code, _ in block), ""
    try:
        columns = recipe.block_columns(block, table)
        lacking = np.isnan(columns).any(axis=1)
        if not lacking.any():
            return columns
        table = table[lacking]
    except DataError as error:
        reason = "" if " in row" in str(error) else f" {error}"  # The grid's rows mean nothing.
    where = ", ".join(
        f"{name} = {first_few([label(value) for value in pd.unique(table[name])], 4)}"
        for name in table
    )
    raise DataError(
        f"{term!r} has no value on the grid, where {where}. Choose other values with at=.{reason}"
    )


def _derivatives(
    recipe: Recipe, block: Block, table: pd.DataFrame, axis: Axis, points: Array, width: int
) -> Array:
    """Return the derivatives of a block's columns along a number that is at ``points``.

    With f_k the columns k steps of h away, f' = (5 (f_2 - f_1) - 3 (f_3 - f_2)) / 2h, which is
    exact for a quadratic. The point itself is not used, and factors keep their levels, so that a
    jump adds nothing to the slope. At a kink, this is the slope to its right. The parts of an
    interaction are differenced one by one, or a part with a far origin would cost digits.
    """
    steps, here = axis.steps(points), DataTable.of(table)
    factors = {c: recipe.trial_values(here, c) for c, contrast in block if contrast is not None}
    ahead = []
    for count in (1, 2, 3):
        moved = table.copy()
        moved[axis.name] = axis.column(points + count * steps)
        there = DataTable.of(moved)
        ahead.append(
            {c: recipe.trial_values(there, c).values for c, _ in block if c not in factors}
        )
    values, derivatives = {}, {}
    for code in ahead[0]:
        first, second = np.diff([each[code] for each in ahead], axis=0)
        values[code] = Numbers(ahead[2][code] - 3 * first)
        derivatives[code] = Numbers((5 * first - 3 * second) / (2 * steps[:, None]))
    slopes = np.zeros((len(table), width))
    for code, derivative in derivatives.items():
        slopes += multiply_out([block], factors | values | {code: derivative}, len(table), width)
    if not np.isfinite(slopes).all():
        term = ":".join(code for code, _ in block)
        raise DataError(f"{term!r} has no slope at this {axis.name}. Choose another with at=.")
    return slopes
