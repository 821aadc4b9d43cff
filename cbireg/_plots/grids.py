"""Plots with a column per row of the data: the stalactite plot and the rejection grid."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask
from cbireg._plots import style

_MOST_COLUMNS, _WORST_COLUMNS = 200, 20
_NEAR, _FAR = 2.0, 3.0
_SHADES = ["white", style.PALETTE[5], style.PALETTE[6]]


def stalactite(residuals: pd.DataFrame, ax: Axes | None) -> Figure:
    """Shade each row's residual at each stage. Of many rows, show a sample."""
    figure, ax = style.axes(ax, (8.5, 4.4))
    abs_scaled = residuals.abs().to_numpy()
    grades = (abs_scaled > _NEAR).astype(np.int8) + (abs_scaled > _FAR)
    total = grades.shape[1]
    worst = np.argsort(-grades.sum(axis=0), kind="stable")[:_WORST_COLUMNS]
    shown = np.union1d(spread_rows(total, _MOST_COLUMNS), worst)
    stages = residuals.index.to_numpy()
    half = (stages[-1] - stages[0]) / (len(stages) - 1) / 2
    extent = (-0.5, len(shown) - 0.5, stages[-1] + half, stages[0] - half)
    ax.imshow(
        grades[:, shown],
        cmap=ListedColormap(_SHADES),
        vmin=0,
        vmax=2,
        aspect="auto",
        interpolation="nearest",
        extent=extent,
    )
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    style.label_rows(ax, residuals.columns[shown])
    some = (
        f": {len(shown)} of {total:,} rows, evenly spaced but for the worst"
        if len(shown) < total
        else ""
    )
    ax.set(title=f"Stalactite plot{some}", xlabel="Row", ylabel="Subset size")
    names = [f"|t| > {_FAR:g}", f"{_NEAR:g} < |t| ≤ {_FAR:g}"]
    style.legend(
        ax, [Patch(fc=shade, label=name) for shade, name in zip(_SHADES[:0:-1], names, strict=True)]
    )
    return figure


def rejections(ax: Axes, rejected: pd.DataFrame) -> None:
    """Mark which method rejects which row, among the rows that any of them rejects."""
    marks: Mask = rejected.to_numpy(dtype=bool)
    rows = np.flatnonzero(marks.any(axis=1))
    ax.set_yticks(range(marks.shape[1]), rejected.columns, **style.LITERAL)
    ax.set_ylim(marks.shape[1] - 0.5, -0.5)
    if not len(rows):
        ax.set(title="No method rejects any row", xticks=[])
        return
    ax.set_title(f"The {len(rows):,} of {len(marks):,} rows that some method rejects")
    grid: Array = marks[rows].T.astype(float)
    if len(rows) > _MOST_COLUMNS:  # rows with the same verdicts go together, in bins
        grid = grid[:, np.lexsort(grid)[::-1]]
        grid = np.column_stack(
            [part.mean(axis=1) for part in np.array_split(grid, _MOST_COLUMNS, 1)]
        )
        ax.set_xlabel("Number of rows, grouped by who rejects them")
    shades = LinearSegmentedColormap.from_list("rejected", ["#F2F2F2", style.PALETTE[0]])
    extent = (-0.5, len(rows) - 0.5, len(grid) - 0.5, -0.5)
    ax.imshow(
        grid, cmap=shades, vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    ax.hlines(np.arange(len(grid) - 1) + 0.5, *extent[:2], color="white", lw=2)
    if len(rows) <= _MOST_COLUMNS:
        ax.vlines(
            np.arange(len(rows) - 1) + 0.5, *extent[2:], color="white", lw=min(2, 60 / len(rows))
        )
        style.label_rows(ax, rejected.index[rows])
        ax.set_xlabel("Row (coloured where rejected)")
