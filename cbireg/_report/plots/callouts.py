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

_MOST_ROWS, _FEW_ROWS = 40, 5  # of more than the former, the latter are named
_MOST_LABELS = 8
_MOST_OBSTACLES = 3000
_TOUCHING = 13  # points
_LEADER = {"arrowstyle": "-", "color": GUIDE, "lw": 0.5, "shrinkA": 0, "shrinkB": 3}
_GAPS = 5, 14, 26  # points from a label to its group; past the first, a line joins them
_SIDES = [(0, 1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


def name_points(ax: Axes, x: Array, y: Array, names: pd.Index, rows: Rows) -> None:
    """Label rows, in their order. Points that touch share a label; one with no room gets none."""
    if not 0 < len(rows) <= _MOST_OBSTACLES / 10:
        return
    some = np.concatenate([spread_rows(len(x), _MOST_OBSTACLES), rows])
    rows = rows if len(rows) <= _MOST_ROWS else rows[:_FEW_ROWS]
    frame = size_in_points(ax)
    to_axes = ax.transData + ax.transAxes.inverted()
    others = to_axes.transform(np.column_stack([x[some], y[some]])) * frame
    places = to_axes.transform(np.column_stack([x[rows], y[rows]])) * frame
    groups = np.ones(1) if len(rows) == 1 else fclusterdata(places, _TOUCHING, "distance")
    to_points = ax.transAxes.inverted()
    taken = [
        text.get_window_extent().transformed(to_points).get_points() * frame for text in ax.texts
    ]
    for group in pd.unique(groups)[:_MOST_LABELS]:
        members = groups == group
        named = names[np.flatnonzero(members)]
        text = row_list(named if named.dtype.kind in "iu" else named.to_flat_index().map(short), 26)
        half = np.array([0.31 * SMALL * len(text), 0.55 * SMALL])
        low, high = places[members].min(axis=0), places[members].max(axis=0)
        for gap, side in product(_GAPS, _SIDES):
            centre = (low + high) / 2 + side * ((high - low) / 2 + half + gap)
            box = np.array([centre - half, centre + half])
            inside = (box[0] > 0).all() and (box[1] < frame + 3).all()
            covers = (np.abs(others - centre) < half + 2.5).all(axis=1).any()
            overlaps = any((box[0] < b[1] + 3).all() and (b[0] < box[1] + 3).all() for b in taken)
            if inside and not covers and not overlaps:
                taken.append(box)
                # Anchored at the group's edge, so that a later layout cannot move it far.
                edge = (low + high) / 2 + side * (high - low) / 2
                ax.annotate(
                    text,
                    tuple(to_axes.inverted().transform(edge / frame)),
                    tuple(centre - edge),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    fontsize=SMALL,
                    color=INK,
                    annotation_clip=False,
                    arrowprops=None if gap == _GAPS[0] else _LEADER,
                    **LITERAL,
                ).set_in_layout(False)
                break
