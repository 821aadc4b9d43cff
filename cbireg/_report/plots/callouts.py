"""Name some points of a scatter plot, without overlaps."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import fclusterdata

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Rows
from cbireg._report.plots.style import GUIDE, INK, LITERAL, SMALL, short, size_in_points
from cbireg._text import row_list

_MOST_OBSTACLES = 3000
_TOUCHING = 13  # points
_HEAP_WIDTH = 26  # characters
_LEADER = {"arrowstyle": "-", "color": GUIDE, "lw": 0.5, "shrinkA": 0, "shrinkB": 3}
_GAPS = 5, 14, 26, 42  # points from a label to its group; past the first, a line joins them
_SIDES = [(0, 1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


def name_points(ax: Axes, x: Array, y: Array, names: pd.Index, rows: Rows, count: int) -> None:
    """Label the first ``count`` of some rows, in their order.

    Rows that are named by numbers share a label if their points touch. Any of the other ``rows``
    that lie in such a heap are then named with them, since a reader could not tell them apart.
    """
    if not count:
        return
    some = np.concatenate([spread_rows(len(x), _MOST_OBSTACLES), rows])
    frame = size_in_points(ax)
    to_axes, to_points = ax.transData + ax.transAxes.inverted(), ax.transAxes.inverted()
    others = to_axes.transform(np.column_stack([x[some], y[some]])) * frame
    places = to_axes.transform(np.column_stack([x[rows], y[rows]])) * frame
    numbered, groups = names.dtype.kind in "iu", np.arange(len(rows))
    if numbered and len(rows) > 1:
        groups = fclusterdata(places, _TOUCHING, "distance")
    taken = [
        text.get_window_extent().transformed(to_points).get_points() * frame for text in ax.texts
    ]
    for group in pd.unique(groups[:count]):
        members = np.flatnonzero(groups == group)
        width = _HEAP_WIDTH if members[-1] >= count else 8 * count
        text = row_list(names[members], width) if numbered else short(names[members[0]])
        half = np.array([0.31 * SMALL * len(text), 0.55 * SMALL])
        low, high = places[members].min(axis=0), places[members].max(axis=0)
        # A label is anchored at its group's edge, so that a later layout cannot move it far.
        options = [
            (gap, (low + high) / 2 + side * (high - low) / 2, side * (half + gap))
            for gap, side in product(_GAPS, np.array(_SIDES))
        ]
        gap, edge, offset = min(
            options, key=lambda one: _faults(one[1] + one[2], half, frame, taken, others)
        )
        taken.append(np.array([edge + offset - half, edge + offset + half]))
        ax.annotate(
            text,
            tuple(to_axes.inverted().transform(edge / frame)),
            tuple(offset),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=SMALL,
            color=INK,
            zorder=5,
            annotation_clip=False,
            arrowprops=None if gap == _GAPS[0] else _LEADER,
            **LITERAL,
        ).set_in_layout(False)


def _faults(
    centre: Array, half: Array, frame: Array, taken: list[Array], points: Array
) -> tuple[bool, bool, int]:
    """Say if a label would overlap another or leave the axes, and count the points it hides."""
    low, high = centre - half, centre + half
    overlaps = any((low < box[1] + 3).all() and (box[0] < high + 3).all() for box in taken)
    outside = not ((low > 0).all() and (high < frame + 3).all())
    return overlaps, outside, int((np.abs(points - centre) < half + 2.5).all(axis=1).sum())
