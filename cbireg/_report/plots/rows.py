"""Plots with a point per row: weights, the outlier map, the fit, and their panel."""

from dataclasses import dataclass, field

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from cbireg._core.scale import chi2_quantile
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.options import check_choice
from cbireg._inference.fitted import Fitted
from cbireg._report.plots import style
from cbireg._report.plots.callouts import name_points
from cbireg._report.plots.marks import draw_rows, row_handles

_RESIDUAL_CUTOFF = 2.5
_LEVEL = 0.975
_MOST_VIEW = 12  # ranges of the kept rows; an outlier beyond is drawn at the edge
_LARGEST = 1e100


@dataclass(frozen=True)
class _Drawn:
    """Where the rows are, which of them to name, and what else the legend should explain."""

    x: Array
    y: Array
    named: Rows
    handles: list[Artist] = field(default_factory=list)


def weights(results: Fitted, ax: Axes | None) -> Figure:
    """Plot the weights."""
    figure, ax = style.axes(ax)
    return _finish(figure, results, [(ax, _weights(ax, results))])


def outlier_map(results: Fitted, ax: Axes | None) -> Figure:
    """Plot scaled residuals against robust distances."""
    figure, ax = style.axes(ax, (7.2, 4.8))
    return _finish(figure, results, [(ax, _outlier_map(ax, results))])


def fit(results: Fitted, response: str | None, ax: Axes | None) -> Figure:
    """Plot the fit to one response."""
    names = results._design.endog_names
    which = 0 if response is None else names.index(check_choice("response", response, names))
    figure, ax = style.axes(ax, (7.2, 4.8))
    return _finish(figure, results, [(ax, _fit(ax, results, which))])


def panel(results: Fitted) -> Figure:
    """Draw all of a fit's plots, with one legend."""
    status = results._cluster_status()
    layout = (
        [["weights", "map", "fit"]] if status is None else [["tree"] * 3, ["weights", "map", "fit"]]
    )
    figure, grid = plt.subplot_mosaic(layout, figsize=(13, 4 * len(layout)), layout="constrained")  # type: ignore[arg-type]
    if status is not None:
        results.plot_dendrogram(ax=grid["tree"])  # type: ignore[attr-defined]
    drawn = [
        (ax := style.axes(grid["weights"])[1], _weights(ax, results)),
        (ax := style.axes(grid["map"])[1], _outlier_map(ax, results)),
        (ax := style.axes(grid["fit"])[1], _fit(ax, results, 0)),
    ]
    return _finish(figure, results, drawn, explain_rows=status is None)


def _finish(
    figure: Figure,
    results: Fitted,
    drawn: list[tuple[Axes, _Drawn]],
    *,
    explain_rows: bool = True,
) -> Figure:
    """Add the points and the legend, and once the layout is known, the labels."""
    for ax, part in drawn:
        draw_rows(ax, results, part.x, part.y)
    last, part = drawn[-1]
    if handles := [*(row_handles(results) if explain_rows else []), *part.handles]:
        style.legend(last, handles)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    for ax, part in drawn:
        name_points(ax, np.column_stack([part.x, part.y]), results._design.index, part.named)
    return figure


def _weights(ax: Axes, results: Fitted) -> _Drawn:
    values, n = results._estimate.weights, results.nobs
    style.label_rows(ax, results._design.index)
    ax.set(xlim=(-0.02 * n - 0.5, 1.02 * n - 0.5), ylim=(-0.05, 1.05), ylabel="Weight")
    ax.set_title(f"{results.model._name} weights")
    ax.set_xlabel(str(results._design.index.name or "Row"), **style.LITERAL)
    return _Drawn(np.arange(n), values, np.flatnonzero(results._estimate.rejected))


def _outlier_map(ax: Axes, results: Fitted) -> _Drawn:
    q, width = len(results._estimate.params), results._design.problem.z.shape[1]
    x = np.minimum(np.sqrt(results._square_distances()), _LARGEST)
    y = np.clip(np.nan_to_num(results._scaled_residuals()), -_LARGEST, _LARGEST)
    across = np.sqrt(chi2_quantile(_LEVEL, max(width, 1)))
    up = _RESIDUAL_CUTOFF if q == 1 else np.sqrt(chi2_quantile(_LEVEL, q))
    ax.axvline(across, color=style.GUIDE, ls="--", lw=0.9)
    for level in (up, -up)[: 2 if q == 1 else 1]:
        ax.axhline(level, color=style.GUIDE, ls="--", lw=0.9)
    style.compress(ax, "x", 1.3 * across, 0, max(x.max(), 1.9 * across))
    low, high = min(y.min(), -1.2 * up) if q == 1 else 0, max(y.max(), 1.4 * up)
    style.compress(ax, "y", 1.6 * up, low, high, headroom=0.12)
    _name_regions(ax, -up if q == 1 else 0)
    exact = not results._estimate.resid_root.any()
    kind = (
        "Residual distance"
        if q > 1
        else "Residual (the scale is 0)"
        if exact
        else "Scaled residual"
    )
    ax.set(xlabel="Robust distance" + " (no continuous regressor)" * (not width), ylabel=kind)
    ax.set_title("Outlier map")
    return _Drawn(x, y, np.flatnonzero(results._estimate.rejected | (x > 1.5 * across)))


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


def _fit(ax: Axes, results: Fitted, which: int) -> _Drawn:
    design, kept = results._design, ~results._estimate.rejected
    name, constant = design.endog_names[which], design.problem.constant
    varying = [column for column in range(design.exog.shape[1]) if column != constant]
    simple = len(varying) == 1
    x = design.exog[:, varying[0]] if simple else results._fitted(design.exog)[which]
    y = design.endog[:, which]
    anchors = results._anchors() if simple else None
    if anchors is None or anchors.shape[1] != 2:
        anchors = np.empty((0, 2))
    (shown_x, x_limits), (shown_y, y_limits) = (
        _view(x, kept, anchors[:, 0]),
        _view(y, kept, anchors[:, 1]),
    )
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
    beyond = int(((shown_x != x) | (shown_y != y)).sum())
    ax.set_title(
        f"{results.model._name} fit" + f" ({beyond:,} off scale, at the edge)" * bool(beyond)
    )
    return _Drawn(shown_x, shown_y, np.flatnonzero(~kept), handles)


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
    half = special.stdtrit(results.df_resid, _LEVEL) * error
    band = ax.fill_between(
        along, line - half, line + half, color=style.INK, alpha=0.1, lw=0, label="95% band"
    )
    return [*ax.plot(along, line, color=style.INK, lw=1.2, zorder=4, label="fit"), band]


def _view(values: Array, kept: Mask, also: Array) -> tuple[Array, tuple[float, float]]:
    """Return the values as drawn, with wild ones moved to the edge, and the axis limits."""
    low, high = values[kept].min(), values[kept].max()
    reach = (
        _MOST_VIEW * (high - low)
        or np.median(np.abs(values - low)[values != low].tolist() or 1) * _MOST_VIEW
    )
    wild = ~((low - reach <= values) & (values <= high + reach))
    seen = np.append(values[~wild], also)
    low, high = seen.min(), seen.max()
    margin = 0.06 * ((high - low) or abs(high) or 1)
    shown = np.clip(np.nan_to_num(values), low - margin, high + margin)
    margin *= 1.4 if wild.any() else 1
    return shown, (float(low - margin), float(high + margin))
