"""A fit along one variable of the data: the numbers that an effect plot draws."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._fit.fit import Fit
from cbireg._formula.transform import Transform
from cbireg._formula.variables import variables_of
from cbireg._postfit.axis import Axis
from cbireg._postfit.cells import cell_means
from cbireg._postfit.grid import Grid
from cbireg.exceptions import DataError, OptionError

# A curve has this many evenly spaced points, and this many at the rows' own values.
_EVEN_POINTS, _OWN_POINTS = 150, 250
_FEW_VALUES = 5
# A logged variable gets a log axis if its greatest value is this many times its least.
_WIDE_RANGE = 100


@dataclass(frozen=True)
class Effect:
    """The means of a fit at the m points of one variable, for each of the g points of another."""

    along: Axis
    by: Axis | None
    means: Array  # (g, m), NaN where not estimable
    limits: Array  # (2, g, m), the lower and the upper ones
    warnings: list[str]
    row_count: int

    @classmethod
    def of(
        cls,
        fit: Fit,
        grid: Grid,
        variable: str,
        by: str | None,
        response: int,
        alpha: float | None,
    ) -> "Effect":
        """Evaluate a grid that has the points to draw. Without ``alpha`` there are no limits."""
        fixed = [variable] if by is None else [by, variable]
        found = cell_means(grid, fit.estimate, fixed, response, errors=alpha is not None)
        if not found.estimable.any():
            raise DataError(
                f"The effect of {variable!r} is not estimable from the rows kept. If it averages "
                "over an empty cell, choose levels with at= or by=. If a column that was left out "
                "as collinear moves with it, remove that term."
            )
        along = grid.axes[variable]
        means, errors = (each.reshape(-1, len(along.points)) for each in found.estimates())
        quantile = np.nan if alpha is None else -special.stdtrit(fit.df_resid_inference, alpha / 2)
        return cls(
            along,
            grid.axes[by] if by else None,
            means,
            np.array([means - quantile * errors, means + quantile * errors]),
            found.warnings,
            fit.row_count,
        )

    def undone(self, transform: Transform) -> "Effect":
        """Return the means and their limits in the response's own units."""
        limits = np.array(transform.limits(*self.limits))
        return replace(self, means=transform.undo(self.means), limits=limits)

    @property
    def groups(self) -> Rows:
        """The line that each row belongs to, or -1 for none."""
        return np.zeros(self.row_count, dtype=int) if self.by is None else self.by.nearest()

    def at_rows(self) -> Array:
        """Return each row's line at the row's own value of the variable, or NaN if it has none."""
        groups, along = self.groups, self.along
        if along.is_discrete:
            places = along.nearest()
            return np.where((groups >= 0) & (places >= 0), self.means[groups, places], np.nan)
        heights, x = np.full(len(groups), np.nan), along.numbers
        for group, line in enumerate(self.means):
            rows = groups == group
            heights[rows] = np.interp(x[rows], along.points, line, np.nan, np.nan)
        return heights


def with_curve_points(grid: Grid, variable: str, seen: Mask, kept: Mask) -> Grid:
    """Give a number the points of a curve, over the rows ``seen`` or the range given in ``at``.

    The rows' own values are among them, so that a partial residual needs little interpolation.
    """
    axis, design = grid.axes[variable], grid.design
    if axis.is_discrete:
        return grid
    x = axis.numbers
    rows = np.isfinite(x)
    low, high = x[rows & seen].min(), x[rows & seen].max()
    if axis.is_given:
        low, high = axis.points.min(), axis.points.max()
        if low == high:
            raise OptionError(f"at needs two values of {variable!r}, as the ends of its curve.")
        rows &= (low <= x) & (x <= high)
    points = []
    for values in (np.unique(x[rows & kept]), np.unique(x[rows & ~kept])):
        points += [values[spread_rows(len(values), _OWN_POINTS)], values[:1], values[-1:]]
    # Between the rows' values, a factor that is cut from a number may have a level with no rows.
    if not any(variable in variables_of(design, code) for code in design.factors):
        spacing = np.geomspace if is_logarithmic(grid, variable, kept) else np.linspace
        points.append(spacing(low, high, _EVEN_POINTS))
    return grid.with_points(variable, np.unique(np.concatenate(points)), is_given=axis.is_given)


def with_group_points(grid: Grid, by: str, kept: Mask) -> Grid:
    """Give a number that parts the lines its own few values, or else its rounded quartiles."""
    axis = grid.axes[by]
    if axis.is_discrete or axis.is_given:
        return grid
    values = axis.numbers[kept & np.isfinite(axis.numbers)]
    points = np.unique(values)
    if len(points) > _FEW_VALUES:
        quartiles = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
        digits = 1 - int(np.floor(np.log10(np.ptp(quartiles) or np.ptp(values))))
        points = np.unique(np.clip(quartiles.round(digits), points[0], points[-1]))
    return grid.with_points(by, points)


def is_logarithmic(grid: Grid, variable: str, kept: Mask) -> bool:
    """Tell whether the model has a number only under a log, and its values span a wide range."""
    axis, design = grid.axes[variable], grid.design
    if axis.is_discrete or axis.is_date or np.nanmin(axis.numbers) <= 0 or axis.points.min() <= 0:
        return False
    codes = [term for term in design.terms if variable in variables_of(design, term)]
    logged = all(re.search(r"\blog(2|10)?\(", code) for code in codes)
    values = axis.numbers[kept]
    return logged and bool(np.nanmax(values) >= _WIDE_RANGE * np.nanmin(values))
