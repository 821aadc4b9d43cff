"""Plots that show what the model misses: residuals against the fit and against the normal."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy import ndimage, special

from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._fit.fit import Fit
from cbireg._plots import style
from cbireg._plots.marks import Placed

RESIDUAL_CUTOFF = 2.5
LARGEST = 1e100
_SMOOTHED_ROWS, _FEWEST_VALUES = 50_000, 5
# The smooth has this many windows, each with at most this share of the rows.
_WINDOWS, _SPAN = 60, 0.3


def scaled_residuals(fit: Fit, which: int | None = None) -> tuple[Array, str]:
    """Return what can be drawn of a response's residuals, or of their distance, and its name."""
    if which is None or len(fit.params) == 1:
        values = fit.scaled_residuals()
    else:
        values = fit.standardized_residuals()[which]
    name = "Scaled residual" if fit.has_scale else "Residual (the scale is 0)"
    if which is None and len(fit.params) > 1:
        name = "Residual distance"
    return np.clip(values, -LARGEST, LARGEST), name


def _residual_axis(ax: Axes, values: Array, name: str) -> None:
    reach = 1.2 * RESIDUAL_CUTOFF
    style.compress(
        ax, "y", 2 * RESIDUAL_CUTOFF, min(values.min(), -reach), max(values.max(), reach)
    )
    ax.set_ylabel(name)


def against_fit(ax: Axes, fit: Fit, which: int) -> Placed:
    """Place the scaled residuals against the fitted values."""
    (y, name), kept = scaled_residuals(fit, which), ~fit.rejected
    x, limits, beyond = style.view(fit.fitted_values()[which], kept)
    _residual_axis(ax, y, name)
    ax.axhline(0, color=style.GUIDE, ls="--", lw=0.9)
    ax.set(xlim=limits, title="Residuals against the fit" + style.off_scale(beyond))
    ax.set_xlabel(f"Fitted {fit.design.endog_names[which]}", **style.LITERAL)
    return Placed(ax, x, y, smooth(ax, x, y, fit.design, beyond))


def quantiles(ax: Axes, fit: Fit, which: int) -> Placed:
    """Place the scaled residuals against the normal's quantiles."""
    y, name = scaled_residuals(fit, which)
    order, x = np.argsort(y), np.empty(len(y))
    cases = fit.design.cases[order]
    x[order] = special.ndtri((np.cumsum(cases) - cases / 2) / cases.sum())
    _residual_axis(ax, y, name)
    along = np.linspace(-1.1, 1.1, 50) * np.abs(x).max()
    ax.plot(along, along, color=style.GUIDE, ls="--", lw=0.9)
    ax.set(xlim=along[[0, -1]], xlabel="Normal quantile", title="Normal QQ plot")
    return Placed(ax, x, y)


def smooth(ax: Axes, x: Array, y: Array, design: Design, beyond: Mask) -> list[Artist]:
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
