"""The fit's mean in each cell of a reference grid, with its standard error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbireg._core.standardize import dependencies
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.aliases import TOLERANCE
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate
from cbireg._inference.grid import Grid
from cbireg._inference.prediction import absorbed_mean_variances


@dataclass(frozen=True)
class CellMeans:
    """The means l'b of k cells, with all that their differences need.

    A mean is estimable if its l is a combination of the rows that were kept. ``misfit`` (k, a) says
    how far it is from that in each direction that those rows leave open, and ``allowance`` how far
    rounding could take it. Two means that are not estimable may have a difference that is.
    """

    values: Array
    errors: Array
    roots: Array  # (k, p): the covariance of the l'b, less any absorbed effects, is roots @ roots.T
    misfit: Array
    allowance: Array
    warnings: list[str]

    @property
    def estimable(self) -> Mask:
        """Which of the means the data determine."""
        return np.asarray(
            (np.abs(self.misfit) <= self.allowance).all(axis=1) & ~np.isinf(self.errors)
        )

    def estimates(self) -> tuple[Array, Array]:
        """Return the means and their standard errors, NaN where they are not estimable."""
        return np.where(self.estimable, self.values, np.nan), np.where(
            self.estimable, self.errors, np.nan
        )

    def differences(self, first: int, others: Rows) -> tuple[Array, Array]:
        """Return one mean less others that have the same absorbed effects, like `estimates`."""
        apart = np.abs(self.misfit[first] - self.misfit[others])
        estimable = (apart <= self.allowance[first] + self.allowance[others]).all(axis=1)
        errors = np.linalg.norm(self.roots[first] - self.roots[others], axis=1)
        values = self.values[first] - self.values[others]
        return np.where(estimable, values, np.nan), np.where(estimable, errors, np.nan)


@np.errstate(all="ignore")
def cell_means(
    grid: Grid, estimate: Estimate, fixed: Sequence[str], response: int = 0, *, errors: bool = True
) -> CellMeans:
    """Return one response's means in the cells of the ``fixed`` variables, the last fastest.

    Without ``errors``, the costly part of the standard errors beside absorbed factors is left out.
    """
    design, columns = grid.design, grid.columns(fixed)
    averages = grid.averages(fixed) if design.absorbed else None
    misfit = allowance = np.empty((len(columns), 0))
    if aliases := design.aliases:
        columns, aliased = columns[:, ~aliases.columns], columns[:, aliases.columns]
        offsets = 0.0 if averages is None else aliases.offsets(averages)
        misfit, rounding = aliases.misfit(columns, aliased, offsets)
        allowance = rounding + aliases.slack
    unseen = _unseen_directions(design, ~estimate.rejected)
    misfit = np.hstack([misfit, columns @ unseen])
    allowance = np.hstack([allowance, TOLERANCE * np.abs(columns) @ np.abs(unseen)])
    values = columns @ estimate.params[response]
    roots = columns @ estimate.root * np.linalg.norm(estimate.error_root[response])
    variances, warnings = np.square(roots).sum(axis=1), list[str]()
    if averages is not None:
        assert design.level_fit is not None
        values = values + design.level_fit.offsets(averages)
        if errors:
            variances, warnings = absorbed_mean_variances(design, estimate, columns, averages)
    return CellMeans(values, np.sqrt(variances), roots, misfit, allowance, warnings)


def _unseen_directions(design: Design, kept: Mask) -> Array:
    """Return (p, a) changes of the coefficients that only rejected rows would notice."""
    p = len(design.exog_names)
    found = {} if kept.all() or not design.problem.has_levels else dependencies(design.exog[kept])
    return np.array([np.eye(p)[column] - found[column] for column in found]).reshape(-1, p).T
