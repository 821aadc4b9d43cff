"""The fit's mean, or its slope, in each cell of a reference grid, with its standard error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.effects import is_nested
from cbireg._core.standardize import dependencies
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.absorbed import effects_of
from cbireg._design.aliases import Aliases
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate, size_warnings
from cbireg._fit.fit import Fit
from cbireg._formula.transform import Transform
from cbireg._formula.variables import check_same_columns, check_same_rows
from cbireg._labels import Labels
from cbireg._postfit.grid import Grid
from cbireg._postfit.prediction import absorbed_mean_variances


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
    grid: Grid,
    estimate: Estimate,
    fixed: Sequence[str],
    response: int = 0,
    *,
    errors: bool = True,
    along: str | None = None,
) -> CellMeans:
    """Return one response's means in the cells of the ``fixed`` variables, the last fastest.

    Without ``errors``, the costly part of the standard errors beside absorbed factors is left out.
    If a variable is named as ``along``, the results are the means' slopes along it, in which
    absorbed effects have no part.
    """
    design, columns = grid.design, grid.columns(fixed, along)
    averages = grid.averages(fixed) if design.absorbed and along is None else None
    is_flat = along is not None and not columns.any()
    misfit = allowance = np.empty((len(columns), 0))
    for aliases, fitted in _open_directions(design, ~estimate.rejected):
        offsets = 0.0 if averages is None else aliases.offsets(averages)
        kept, aliased = columns[:, ~aliases.columns], columns[:, aliases.columns]
        off, allowed = aliases.misfit(fitted, kept, aliased, offsets)
        allowed += aliases.slack if along is None else 0  # A slope is no row of data.
        misfit, allowance = np.hstack([misfit, off]), np.hstack([allowance, allowed])
        columns = kept if aliases is design.aliases else columns
    values = columns @ estimate.params[response]
    roots = columns @ estimate.response_root(response)
    variances, warnings = np.square(roots).sum(axis=1), list[str]()

    def name(cell: int) -> str:
        texts = [grid.axes[variable].texts for variable in fixed]
        places = np.unravel_index(cell, list(map(len, texts))) if fixed else ()
        where = (f"{v} = {text[at]}" for v, text, at in zip(fixed, texts, places, strict=True))
        noun = "the mean" if along is None else f"the slope of {along}"
        return f"{noun} at {' with '.join(where)}" if fixed else noun

    if errors and averages is None:
        warnings = size_warnings(design, estimate, columns, name)
    if averages is not None:
        assert design.level_fit is not None
        values = values + design.level_fit.offsets(averages)
        if errors:
            variances, warnings = absorbed_mean_variances(design, estimate, columns, averages, name)
            warnings = [*_absorbed_differences(grid, fixed), *warnings]
    if is_flat:
        warnings.append(
            f"The terms in {along} are flat here, or move only in steps, so its slope is 0. To "
            "measure a step, compare marginal_means at two of its values."
        )
    warnings += grid.warnings(fixed)
    return CellMeans(values, np.sqrt(variances), roots, misfit, allowance, warnings)


def _absorbed_differences(grid: Grid, fixed: Sequence[str]) -> list[str]:
    """Warn of each variable that is constant within the levels of an absorbed factor.

    An example is a treatment that was given to whole firms. Its own effect is then part of the
    firms' effects, over all of which every mean is averaged.
    """
    warnings = []
    for name in fixed:
        axis = grid.axes[name]
        if axis.values is None or name in grid.design.absorbed:
            continue
        codes = pd.factorize(axis.values)[0]
        for factor, levels in grid.design.absorbed.items():
            if factor not in fixed and is_nested(levels.values, codes):
                warnings.append(
                    f"{name} never varies within a level of {factor}, so the absorbed effects "
                    f"take up its own effect. These means differ by {name} only through its "
                    "interactions, and are not the means of its groups."
                )
                break
    return warnings


def _open_directions(design: Design, kept: Mask) -> Iterator[tuple[Aliases, Array]]:
    """Yield the design's aliases, and then those of its ``kept`` rows, with the columns fitted."""
    if design.aliases:
        yield design.aliases, design.exog
    if not kept.all() and design.problem.has_levels:
        exog = design.exog[kept]
        if found := dependencies(exog):
            aliases = Aliases.of(found, design.exog_names, {}).fitted_to(exog, effects_of({}))
            yield aliases, exog[:, ~aliases.columns]


def reference_grid(fit: Fit, at: Any = None, data: Any = None) -> Grid:
    """Return a fit's grid. A fit that was loaded may need the frame as ``data``."""
    design, frame = fit.design, None
    if data is not None:
        frame = design.align(data)
        check_same_rows(design, frame)
        check_same_columns(design, frame)
    kept, level_fit = ~fit.rejected, design.level_fit
    if level_fit is not None and level_fit.idle is not None:
        kept &= ~level_fit.idle.dormant
    return Grid.of(design, kept, at, frame)


def kind_of_mean(transform: Transform) -> str:
    """Name what a mean of the transformed response is, once the transform is undone."""
    if transform.has_ratios:
        return "geometric mean"
    return "harmonic mean" if transform.is_harmonic else "mean"


def describe_transform(transform: Transform | None, code: str, rename: Labels) -> str:
    """Say what a mean is once the transform of the response ``code`` has been undone."""
    if transform is None:
        return ""
    name = rename(transform.name)
    if transform.power == 1:
        return f"The formula does not transform {name}." if transform.name == code else ""
    return (
        f"These are {kind_of_mean(transform)}s, back-transformed from {rename(code)}. With "
        f"symmetric errors on that scale, each estimates the median of {name}, and not its average."
    )
