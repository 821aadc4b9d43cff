"""Atkinson's forward search."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cbireg._core.linalg import leverages
from cbireg._core.problem import Problem
from cbireg._core.search import Candidates, draw_subsets, refit, trimmed
from cbireg._core.types import Array, Rows
from cbireg._design.selection import DataOptions
from cbireg._options import check_count, known_options
from cbireg._start.start import robust_start, sample_size
from cbireg._storable import Storable
from cbireg._text import row_list
from cbireg.diagnostics._influence import diagnostic_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EVERY_SIZE_UP_TO = 200
_STAGES = 50
_FAR = 3.0


class ForwardSearch(Storable):
    """The stages of the best search that :func:`forward_search` made.

    Examples
    --------
    >>> from cbireg import datasets, diagnostics
    >>> search = diagnostics.forward_search("y ~ x", datasets.load("influential_pair"))
    >>> search.residuals.shape
    (9, 10)
    """

    def __init__(self, residuals: pd.DataFrame, params: pd.DataFrame, h: int) -> None:
        self._residuals, self._params, self._h = residuals, params, h

    def __repr__(self) -> str:
        return f"<ForwardSearch: outliers {row_list(self.outliers, 50)}; see plot_stalactite()>"

    @property
    def residuals(self) -> pd.DataFrame:
        """The studentized residuals, with a row per subset size and a column per observation."""
        return self._residuals.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The least squares coefficients, with a row for each size of the subset."""
        return self._params.copy()

    @property
    def outliers(self) -> pd.Index:
        """The labels of the rows whose studentized residual is beyond ±3 halfway through.

        That is the first stage at which the subset holds at least (n + p + 1) // 2 of the n rows,
        for p coefficients.
        """
        return self._residuals.columns[self._residuals.loc[self._h :].iloc[0].abs() > _FAR]

    def plot_stalactite(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a stalactite plot, which marks the residuals beyond ±2 and ±3 at each stage.

        It is drawn on ``ax``, or by default in a new figure.
        """
        from cbireg._plots import grids

        return grids.stalactite(self._residuals, ax)


@known_options
def forward_search(
    formula: str,
    data: Any,
    *,
    searches: int = 100,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> ForwardSearch:
    """Run Atkinson's forward search, which fits least squares to a growing subset of the rows.

    A search starts from as many rows as there are coefficients. Each later subset holds the rows
    that the previous fit matched best. Outliers enter last, so their residuals stay large until
    then. Several searches are run, and the one that reaches the smallest median squared residual is
    returned.

    At each stage the scale is estimated from that median, with the factor that makes it consistent
    for normal errors. With more than 200 rows, the subset grows in 50 steps instead of row by row.

    Parameters
    ----------
    formula, data, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    searches : int
        The number of searches. Their starting subsets are random, but the same in every run.

    References
    ----------
    Atkinson, A. C. (1994). Fast very robust methods for the detection of multiple outliers.

    Examples
    --------
    >>> from cbireg import datasets, diagnostics
    >>> formula = "stack_loss ~ air_flow + water_temp + acid_conc"
    >>> diagnostics.forward_search(formula, datasets.load("stackloss")).outliers.tolist()
    [1, 3, 4, 21]
    """
    check_count("searches", searches, 1)
    design = diagnostic_design("forward_search", formula, data, DataOptions.among(locals()))
    problem = design.problem
    n, p, h = problem.n, problem.p, problem.h
    with np.errstate(all="ignore"):
        start = robust_start(problem)
        weights = np.zeros((1, n))
        searched = problem.sample(sample_size(p))
        weights[0, _best_start(problem, searched, start.coefs, searches)] = 1
        consistency = 1 / special.ndtri((1 + min(h / n, 0.9)) / 2)
        residuals, params = [], []
        for inside, found, squares in _stages(problem, start.coefs, weights):
            coefs = start.coefs + found.coefs[0]
            scale = max(
                consistency * np.sqrt(found.objective[0]), problem.resolution(coefs)[0] * 1e3
            )
            scaled = np.sign(problem.y - coefs @ problem.x.T)[0] * np.sqrt(squares[0]) / scale
            hat = np.where(inside[0] > 0, leverages(problem.x, inside[0]), 0)
            residuals.append(problem.user_rows(scaled / np.sqrt(np.maximum(1 - hat, 1e-3))))
            params.append(problem.user_coefs(coefs)[0])
    scaled = pd.Index(_sizes(n, p), name="subset size")
    return ForwardSearch(
        pd.DataFrame(np.array(residuals), scaled, design.index),
        pd.DataFrame(np.array(params), scaled, design.exog_names),
        h,
    )


def _sizes(n: int, p: int) -> Rows:
    if n <= _EVERY_SIZE_UP_TO:
        return np.arange(p, n + 1)
    return np.unique(np.linspace(p, n, _STAGES).round().astype(int))


def _best_start(problem: Problem, rows: Rows, base: Array, searches: int) -> Rows:
    """Run every search on the given rows, and return the start of the best."""
    sample = problem.take(rows)
    subsets = draw_subsets(sample.n, sample.p, searches)
    weights = np.zeros((len(subsets), sample.n))
    np.put_along_axis(weights, subsets, 1.0, axis=1)
    medians = np.array([found.objective for _, found, _ in _stages(sample, base, weights)])
    return rows[subsets[np.argmin(medians.min(axis=0))]]


def _stages(
    problem: Problem, base: Array, weights: Array
) -> Iterator[tuple[Array, Candidates, Array]]:
    """Yield each stage's subsets, their fits, and the squared residuals that rank the rows."""
    x, y = problem.x, problem.y - base @ problem.x.T
    median, sizes = trimmed(problem.h / problem.n, volume=True), _sizes(problem.n, problem.p)
    for following in [*sizes[1:], problem.n]:
        found = refit(x, y, weights, median)
        squares = np.square(y - found.coefs[:, 0] @ x.T)
        # A prediction is less certain than a fit, by the factor 1 + h, here at most 16.
        outside = np.minimum([leverages(x, inside) for inside in weights], 15) * (weights == 0)
        squares /= 1 + outside
        yield weights, found, squares
        weights = trimmed(following / problem.n)(squares)[1]
