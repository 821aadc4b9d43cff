"""Plots with a point per row: weights, the outlier map, and the panel of all."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from cbireg._core.scale import chi2_quantile
from cbireg._explain.explanation import Explanation
from cbireg._fit.fit import Fit
from cbireg._plots import dendrogram, residuals, style
from cbireg._plots.fit import place as place_fit
from cbireg._plots.marks import Marks, Placed
from cbireg._plots.residuals import LARGEST, RESIDUAL_CUTOFF
from cbireg._summary.rows import row_names

_LEVEL = 0.975
_MOST_LEVERAGE_NAMED = 10


def single(
    kind: str,
    fit: Fit,
    ax: Axes | None,
    explanation: Explanation | None,
    label: Any,
    response: str | None = None,
) -> Figure:
    """Draw one of the plots of the panel."""
    which, marks = fit.response_number(response), Marks(fit, explanation, label)
    figure, ax = style.axes(ax, (7.8, 4.6))
    return marks.finish(figure, [_PLOTS[kind](ax, fit, which)], ax)


def panel(
    fit: Fit,
    explanation: Explanation | None,
    label: Any,
    plot_dendrogram: Callable[..., Any] | None,
    response: str | None = None,
) -> Figure:
    """Draw all of a fit's plots, with one legend for the rows. Not every fit has a dendrogram."""
    which, marks = fit.response_number(response), Marks(fit, explanation, label)
    layout = [["residuals", "quantiles", "fit"], ["map", "weights", "weights"]]
    if plot_dendrogram is not None and explanation is None:  # its colours are clusters
        layout.insert(0, ["tree"] * 3)
    size = (13, 3.5 * len(layout))
    engine = ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1))  # one pass can clip the legends
    figure, grid = plt.subplot_mosaic(layout, figsize=size, layout=engine)  # type: ignore[arg-type]
    if plot_dendrogram is not None and "tree" in grid:
        plot_dendrogram(ax=grid["tree"])
        dendrogram.brief_legend(grid["tree"], np.asarray(fit.activated))
    plots = [place(style.axes(grid[kind])[1], fit, which) for kind, place in _PLOTS.items()]
    marks.finish(figure, plots, grid["fit"], by_cluster=True)
    if marks.is_large:  # its cells were cut to this layout, and another costs as much as the fit
        figure.set_layout_engine("none")
    return figure


def _weights(ax: Axes, fit: Fit, _: int) -> Placed:
    values, n = fit.weights, fit.row_count
    names = row_names(fit.design, slice(None))
    style.label_rows(ax, names)
    ax.set(xlim=(-0.02 * n - 0.5, 1.02 * n - 0.5), ylim=(-0.05, 1.05), ylabel="Weight")
    ax.set_title(f"{fit.method} weights")
    ax.set_xlabel(str(names.name or "Row"), **style.LITERAL)
    return Placed(ax, np.arange(float(n)), values, by_weight=True)


def _outlier_map(ax: Axes, fit: Fit, _: int) -> Placed:
    q, width = len(fit.params), fit.design.problem.z.shape[1]
    x = np.minimum(np.sqrt(fit.square_distances()), LARGEST)
    y, kind = residuals.scaled_residuals(fit)
    across = np.sqrt(chi2_quantile(_LEVEL, max(width, 1)))
    up = RESIDUAL_CUTOFF if q == 1 else np.sqrt(chi2_quantile(_LEVEL, q))
    ax.axvline(across, color=style.GUIDE, ls="--", lw=0.9)
    for level in (up, -up)[: 2 if q == 1 else 1]:
        ax.axhline(level, color=style.GUIDE, ls="--", lw=0.9)
    style.compress(ax, "x", 1.3 * across, 0, max(x.max(), 1.9 * across))
    low, high = min(y.min(), -1.2 * up) if q == 1 else 0, max(y.max(), 1.4 * up)
    style.compress(ax, "y", 1.6 * up, low, high, headroom=0.12)
    _name_regions(ax, -up if q == 1 else 0)
    ax.set(xlabel="Robust distance" + ("" if width else " (no continuous regressor)"), ylabel=kind)
    ax.set_title("Outlier map")
    leverage = np.flatnonzero((x > 1.5 * across) & ~fit.rejected)
    return Placed(ax, x, y, [], leverage[: 0 if len(leverage) > _MOST_LEVERAGE_NAMED else None])


def _name_regions(ax: Axes, floor: float) -> None:
    """Name the upper regions in the margin above the points, and the others at their floor."""
    names = [["regular", "good leverage"], ["vertical outliers", "bad leverage"]]
    for top, right in np.ndindex(2, 2):
        ax.annotate(
            names[top][right],
            (right, 1 if top else floor),
            (3 - 6 * right, -1 if top else 2),
            xycoords=("axes fraction", "axes fraction" if top else "data"),
            textcoords="offset points",
            ha="right" if right else "left",
            va="top" if top else "bottom",
            fontsize=style.SMALL,
            style="italic",
            color=style.GUIDE,
            zorder=4,
            bbox=style.BACKING,
        )


_PLOTS: dict[str, Callable[[Axes, Fit, int], Placed]] = {
    "residuals": residuals.against_fit,
    "quantiles": residuals.quantiles,
    "fit": place_fit,
    "map": _outlier_map,
    "weights": _weights,
}
