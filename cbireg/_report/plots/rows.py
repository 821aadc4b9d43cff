"""Plots with a point per row: weights, the outlier map, the fit, and the panel of all."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from scipy import special

from cbireg._core.scale import chi2_quantile
from cbireg._inference.fitted import Fitted
from cbireg._report.explain.explanation import Explanation
from cbireg._report.names import row_names
from cbireg._report.plots import residuals, style
from cbireg._report.plots.marks import Marks, Placed
from cbireg._report.plots.residuals import LARGEST, RESIDUAL_CUTOFF

_LEVEL = 0.975
_MOST_LEVERAGE_NAMED = 10


def single(
    kind: str,
    results: Fitted,
    ax: Axes | None,
    explanation: Explanation | None,
    response: str | None = None,
) -> Figure:
    """Draw one of the plots of the panel."""
    which = residuals.response_number(results, response)
    marks = Marks(results, explanation)
    figure, ax = style.axes(ax, (7.8, 4.6))
    return marks.finish(figure, [_PLOTS[kind](ax, results, which)], ax)


def panel(results: Fitted, explanation: Explanation | None) -> Figure:
    """Draw all of a fit's plots, with one legend for the rows."""
    marks = Marks(results, explanation)
    layout = [["residuals", "quantiles", "fit"], ["map", "weights", "weights"]]
    if results._cluster_status() is not None and explanation is None:  # its colours are clusters
        layout.insert(0, ["tree"] * 3)
    size = (13, 3.5 * len(layout))
    engine = ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1))  # one pass can clip the legends
    figure, grid = plt.subplot_mosaic(layout, figsize=size, layout=engine)  # type: ignore[arg-type]
    if "tree" in grid:
        results.plot_dendrogram(ax=grid["tree"])  # type: ignore[attr-defined]
    plots = [place(style.axes(grid[kind])[1], results, 0) for kind, place in _PLOTS.items()]
    marks.finish(figure, plots, grid["fit"])
    if marks.is_large:  # its cells were cut to this layout, and another costs as much as the fit
        figure.set_layout_engine("none")
    return figure


def _weights(ax: Axes, results: Fitted, _: int) -> Placed:
    values, n = results._estimate.weights, results._row_count
    names = row_names(results._design, slice(None))
    style.label_rows(ax, names)
    ax.set(xlim=(-0.02 * n - 0.5, 1.02 * n - 0.5), ylim=(-0.05, 1.05), ylabel="Weight")
    ax.set_title(f"{results.model._name} weights")
    ax.set_xlabel(str(names.name or "Row"), **style.LITERAL)
    return Placed(ax, np.arange(float(n)), values)


def _outlier_map(ax: Axes, results: Fitted, _: int) -> Placed:
    q, width = len(results._estimate.params), results._design.problem.z.shape[1]
    x = np.minimum(np.sqrt(results._square_distances()), LARGEST)
    y, kind = residuals.scaled_residuals(results)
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
    leverage = np.flatnonzero((x > 1.5 * across) & ~results._estimate.rejected)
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
            bbox={"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.5},
        )


def _fit(ax: Axes, results: Fitted, which: int) -> Placed:
    design, kept = results._design, ~results._estimate.rejected
    name, constant = design.endog_names[which], design.problem.constant
    varying = [column for column in range(design.exog.shape[1]) if column != constant]
    simple = len(varying) == 1 and not design.absorbed
    x = design.exog[:, varying[0]] if simple else residuals.fitted_values(results, which)
    y = design.endog[:, which]
    anchors = results._anchors() if simple else None
    if anchors is None or anchors.shape[1] != 2:
        anchors = np.empty((0, 2))
    x, x_limits, wild_x = style.view(x, kept, anchors[:, 0])
    y, y_limits, wild_y = style.view(y, kept, anchors[:, 1])
    handles: list[Artist] = []
    if simple:
        handles += _line_and_band(ax, results, which, varying[0], x_limits)
    else:
        handles += ax.plot(x_limits, x_limits, color=style.INK, lw=1, label="observed = fitted")
    if len(anchors):
        handles += ax.plot(
            *anchors.T, "D", mfc="none", mec=style.INK, ms=6, zorder=4, label="anchors"
        )
    ax.set(xlim=x_limits, ylim=y_limits)
    ax.set_xlabel(design.exog_names[varying[0]] if simple else f"Fitted {name}", **style.LITERAL)
    ax.set_ylabel(name if simple else f"Observed {name}", **style.LITERAL)
    ax.set_title(f"{results.model._name} fit" + style.off_scale(wild_x | wild_y))
    return Placed(ax, x, y, handles)


def _line_and_band(
    ax: Axes, results: Fitted, which: int, column: int, limits: tuple[float, float]
) -> list[Artist]:
    estimate, along = results._estimate, np.linspace(*limits, 100)
    grid = np.repeat(results._design.exog[:1], len(along), axis=0)
    grid[:, column] = along
    line = grid @ estimate.params[which]
    error = np.linalg.norm(grid @ estimate.root, axis=1) * np.linalg.norm(
        estimate.error_root[which]
    )
    half = special.stdtrit(results.df_resid_inference, _LEVEL) * error
    band = ax.fill_between(
        along, line - half, line + half, color=style.INK, alpha=0.1, lw=0, label="95% band"
    )
    return [*ax.plot(along, line, color=style.INK, lw=1.2, zorder=4, label="fit"), band]


_PLOTS: dict[str, Callable[[Axes, Fitted, int], Placed]] = {
    "residuals": residuals.against_fit,
    "quantiles": residuals.quantiles,
    "fit": _fit,
    "map": _outlier_map,
    "weights": _weights,
}
