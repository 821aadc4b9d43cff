"""Plots that show what the model misses: residuals against the fit, and partial residuals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage, special

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._design.options import check_choice
from cbireg._inference.fitted import Fitted
from cbireg._report.explain.columns import mentions
from cbireg._report.explain.explanation import Explanation
from cbireg._report.plots import style
from cbireg._report.plots.marks import Marks, Placed
from cbireg.exceptions import OptionError

RESIDUAL_CUTOFF = 2.5
LARGEST = 1e100
_LINE_ROWS, _SMOOTHED_ROWS, _FEWEST_VALUES = 1000, 50_000, 5
_WINDOWS, _SPAN = 60, 0.3  # the span is a share of the rows
_ACROSS = 3
_JITTER = 0.5  # of the space between two levels


def response_number(results: Fitted, response: str | None) -> int:
    """Return the position of a response; the first by default."""
    names = results._design.endog_names
    return 0 if response is None else names.index(check_choice("response", response, names))


def fitted_values(results: Fitted, which: int) -> Array:
    """Return one response's fitted values."""
    return np.asarray(results.fittedvalues).reshape(results._row_count, -1)[:, which]


def scaled_residuals(results: Fitted, which: int | None = None) -> tuple[Array, str]:
    """Return what can be drawn of a response's residuals, or of their distance, and its name."""
    if which is None or len(results._estimate.params) == 1:
        values = results._scaled_residuals()
    else:
        values = results._standardized()[which]
    name = "Scaled residual" if results._estimate.resid_root.any() else "Residual (the scale is 0)"
    if which is None and len(results._estimate.params) > 1:
        name = "Residual distance"
    return np.clip(values, -LARGEST, LARGEST), name


def _residual_axis(ax: Axes, values: Array, name: str) -> None:
    reach = 1.2 * RESIDUAL_CUTOFF
    style.compress(
        ax, "y", 2 * RESIDUAL_CUTOFF, min(values.min(), -reach), max(values.max(), reach)
    )
    ax.set_ylabel(name)


def against_fit(ax: Axes, results: Fitted, which: int) -> Placed:
    """Place the scaled residuals against the fitted values."""
    (y, name), kept = scaled_residuals(results, which), ~results._estimate.rejected
    x, limits, beyond = style.view(fitted_values(results, which), kept)
    _residual_axis(ax, y, name)
    ax.axhline(0, color=style.GUIDE, ls="--", lw=0.9)
    ax.set(xlim=limits, title="Residuals against the fit" + style.off_scale(beyond))
    ax.set_xlabel(f"Fitted {results._design.endog_names[which]}", **style.LITERAL)
    return Placed(ax, x, y, _smooth(ax, x, y, results._design, beyond))


def quantiles(ax: Axes, results: Fitted, which: int) -> Placed:
    """Place the scaled residuals against the normal's quantiles."""
    y, name = scaled_residuals(results, which)
    order, x = np.argsort(y), np.empty(len(y))
    cases = results._design.cases[order]
    x[order] = special.ndtri((np.cumsum(cases) - cases / 2) / cases.sum())
    _residual_axis(ax, y, name)
    along = np.linspace(-1.1, 1.1, 50) * np.abs(x).max()
    ax.plot(along, along, color=style.GUIDE, ls="--", lw=0.9)
    ax.set(xlim=along[[0, -1]], xlabel="Normal quantile", title="Normal QQ plot")
    return Placed(ax, x, y)


def _smooth(ax: Axes, x: Array, y: Array, design: Design, beyond: Mask) -> list[Artist]:
    """Draw smoothed running medians, rejected rows included.

    A robust lowess would give no weight to the very rows that show a curve.
    """
    rows = np.arange(len(x))[design.representative_rows()]
    rows = rows[~beyond[rows]]
    if len(rows) > _SMOOTHED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _SMOOTHED_ROWS, replace=False)
    rows, n = rows[np.argsort(x[rows])], len(rows)
    along, heights = x[rows], ax.yaxis.get_transform().transform(y[rows])
    if np.count_nonzero(np.diff(along)) + 1 < _FEWEST_VALUES:
        return []
    # The windows crowd and shrink toward the ends, where a curve shows first.
    centres = (n - 1) * np.sin(np.linspace(0, np.pi / 2, _WINDOWS)) ** 2
    halves = np.minimum(centres, n - 1 - centres).clip(None, _SPAN * n / 2).clip(np.sqrt(n) / 2)
    low, high = (along[(centres + s * halves).round().astype(int).clip(0, n - 1)] for s in (-1, 1))
    windows = map(slice, np.searchsorted(along, low), np.searchsorted(along, high, "right"))
    medians = np.array([(np.median(along[w]), np.median(heights[w])) for w in windows])
    line = ndimage.gaussian_filter1d(medians, 2, axis=0, mode="nearest")
    line[:, 1] = ax.yaxis.get_transform().inverted().transform(line[:, 1])
    return [*ax.plot(*line.T, color=style.INK, lw=1.6, ls=":", zorder=4, label="smooth")]


def partial(
    results: Fitted,
    term: str | None,
    response: str | None,
    ax: Axes | None,
    explanation: Explanation | None,
) -> Figure:
    """Plot component plus residual for one term, or for each in a grid."""
    design, which = results._design, response_number(results, response)
    marks = Marks(results, explanation)
    single = {name: [column] for column, name in enumerate(design.exog_names)}
    terms = {t: c for t, c in (design.terms or single).items() if c != [design.problem.constant]}
    if term is not None:
        known = terms | {name: c for name, c in single.items() if name not in terms}
        terms = {term: known[check_choice("term", term, known)]}
    if not terms:
        raise OptionError("The model has no term to draw but its intercept.")
    if len(terms) == 1:
        figure, ax = style.axes(ax, (7.2, 4.8))
        cells = [ax]
    elif ax is not None:
        raise OptionError(f"With ax, name one term, such as {next(iter(terms))!r}.")
    else:
        across = min(len(terms), _ACROSS)
        lines = -(-len(terms) // across)
        figure = plt.figure(figsize=(3.8 * across + 1.6, 3.3 * lines), layout="constrained")
        cells = [style.axes(figure.add_subplot(lines, across, k + 1))[1] for k in range(len(terms))]
    resid = results._residuals()[which]
    plots = [
        _partial(cell, results, which, resid, name, columns)
        for cell, (name, columns) in zip(cells, terms.items(), strict=True)
    ]
    for cell in cells[::_ACROSS]:
        cell.set_ylabel(f"Component + residual of {design.endog_names[which]}", **style.LITERAL)
    return marks.finish(figure, plots, cells[:_ACROSS][-1])


def _partial(
    ax: Axes, results: Fitted, which: int, resid: Array, term: str, columns: list[int]
) -> Placed:
    design, kept = results._design, ~results._estimate.rejected
    with np.errstate(all="ignore"):
        component = design.exog[:, columns] @ results._estimate.params[which, columns]
        y, y_limits, beyond = style.view(component + resid, kept)
    line = {"color": style.INK, "lw": 1.2, "zorder": 4, "label": "fit"}
    handles: list[Artist]
    if (factor := design.factors.get(term)) is not None:
        places, effects = np.arange(len(factor.levels)), np.zeros(len(factor.levels))
        effects[factor.values] = component
        x = factor.values + _JITTER * (np.random.default_rng(0).random(len(y)) - 0.5)
        handles = [ax.hlines(effects, places - 0.35, places + 0.35, **line)]  # type: ignore[arg-type]
        style.label_rows(ax, pd.Index(factor.levels))
        name, x_limits = term, (-0.6, len(places) - 0.4)
    else:
        name, along = _abscissa(design, term, columns, component)
        x, x_limits, wild = style.view(along, kept)
        rows = np.flatnonzero(~wild)
        some = rows[spread_rows(len(rows), _LINE_ROWS)]
        some = np.append(some, rows[[x[rows].argmin(), x[rows].argmax()]])
        some = some[np.argsort(x[some])]
        beyond |= wild
        handles = [*ax.plot(x[some], component[some], **line)]  # type: ignore[arg-type]
        handles += _smooth(ax, x, y, results._design, beyond)
    ax.set(xlim=x_limits, ylim=y_limits)
    ax.set_xlabel(name, **style.LITERAL)
    ax.set_title(style.off_scale(beyond).strip("\n ()"), fontsize=style.SMALL)
    return Placed(ax, x, y, handles)


def _abscissa(design: Design, term: str, columns: list[int], component: Array) -> tuple[str, Array]:
    """Return a term's one column, or the one variable behind a spline, or else its component."""
    if len(columns) == 1:
        return term, design.exog[:, columns[0]]
    variables = [name for name in design.variables if mentions([term], name)]
    if len(variables) == 1 and design.table.source is not None:
        values = np.asarray(design.table.column(variables[0]))[design.positions]
        if values.dtype.kind in "iuf" and np.isfinite(values).all():
            return str(variables[0]), values.astype(float)
    return f"Component of {term}", component
