"""Plots that set methods side by side, on one data set or in a simulation."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cbireg._plots import grids, style

_PER_LINE = 4
_MOST_WIDTHS = 300  # of a typical interval


def plot(
    params: pd.DataFrame,
    lower: pd.DataFrame,
    upper: pd.DataFrame,
    rejected: pd.DataFrame,
    note: str,
) -> Figure:
    """Draw a small plot of intervals per coefficient, above the grid of rejected rows."""
    terms, methods = params.shape
    across = min(terms, _PER_LINE)
    lines = -(-terms // across)
    height = 0.9 + 0.2 * methods
    figure = plt.figure(figsize=(10, height * (lines + 1) + 0.5), layout="constrained")
    halves = figure.add_gridspec(2, 1, height_ratios=[lines * height, height + 0.3])
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    cells = top.subplots(lines, across, sharey=True, squeeze=False).ravel()
    for row, ax in enumerate(cells[:terms]):
        style.axes(ax)
        ax.hlines(range(methods), lower.iloc[row], upper.iloc[row], color=style.PALETTE[1])
        ax.plot(params.iloc[row], range(methods), "o", color=style.PALETTE[1], ms=4.5)
        low, high = _limit_view(ax, params.iloc[row], lower.iloc[row], upper.iloc[row])
        if low < 0 < high:
            ax.axvline(0, color=style.GUIDE, ls="--", lw=0.8)
        ax.set_title(params.index[row], fontsize=10, **style.LITERAL)
        ax.xaxis.set_major_locator(MaxNLocator(4))
        _name_methods(ax, params.columns)
    for ax in cells[terms:]:
        ax.remove()
    top.suptitle(f"Coefficients with 95% intervals{note}")
    grids.rejections(style.axes(bottom.subplots())[1], rejected)
    return figure


def study(squares: pd.Series, coverage: pd.Series, alpha: float) -> Figure:
    """Draw each method's spread of squared errors beside its coverage."""
    methods = coverage.index
    figure, (left, right) = plt.subplots(
        1,
        2,
        figsize=(9, 1.3 + 0.35 * len(methods)),
        sharey=True,
        width_ratios=[2, 1],
        layout="constrained",
    )
    for place, method in enumerate(methods):
        low, first, middle, third, high = np.quantile(
            squares[method], [0.05, 0.25, 0.5, 0.75, 0.95]
        )
        left.hlines([place] * 2, [low, first], [high, third], color=style.PALETTE[1], lw=[1, 6])
        left.plot(middle, place, "|", color="white", ms=7, mew=1.5)
    means = squares.groupby(level=0).mean()[methods]
    left.plot(means, range(len(methods)), "D", color=style.PALETTE[0], ms=5)
    left.set(xscale="log" if squares.min() > 0 else "linear", title="Squared error per coefficient")
    left.set_xlabel("Middle 50% and 90% of the repetitions, and the mean (diamond)")
    right.plot(coverage, range(len(methods)), "o", color=style.PALETTE[1], clip_on=False)
    right.axvline(1 - alpha, color=style.GUIDE, ls="--", lw=0.8)
    right.set(
        title=f"Coverage of {100 * (1 - alpha):g}% intervals",
        xlim=(min(coverage.min(), 0.8) - 0.05, 1),
    )
    for ax in (left, right):
        _name_methods(style.axes(ax)[1], methods)
    return figure


def _limit_view(
    ax: Axes, values: pd.Series, lower: pd.Series, upper: pd.Series
) -> tuple[float, float]:
    """Leave out of view a method that a wild value carried off, and say so in its place."""
    reach = _MOST_WIDTHS * (upper - lower).quantile(0.5, interpolation="lower")
    centre = values.iloc[int((upper - lower).argmin())]
    wild = ((lower < centre - reach) | (upper > centre + reach)) & (reach > 0)
    low, high = lower[~wild].min(), upper[~wild].max()
    if wild.any():
        ax.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    for place in np.flatnonzero(wild).tolist():
        ax.text(
            0.5,
            place,
            f"off scale: {values.iloc[place]:.2g}",
            transform=ax.get_yaxis_transform(),
            ha="center",
            va="center",
            fontsize=style.SMALL,
            bbox={"fc": "white", "ec": "none", "pad": 0},
        )
    return low, high


def _name_methods(ax: Axes, methods: pd.Index) -> None:
    ax.set_yticks(range(len(methods)), methods, **style.LITERAL)
    ax.set_ylim(len(methods) - 0.5, -0.5)
