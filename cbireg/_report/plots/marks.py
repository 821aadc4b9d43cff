"""How a row is drawn: its cluster's colour, and a cross if it is rejected."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from cbireg._core.types import Array, Mask, Rows
from cbireg._inference.fitted import Fitted
from cbireg._report.plots import style

_MOST_IN_LEGEND = 12
_MANY_ROWS = 2000


def key(text: str, colour: str, marker: str = "o") -> Line2D:
    """Return a legend entry."""
    return Line2D([], [], color=colour, marker=marker, ls="", mew=0, ms=6.5, label=text)


def cluster_handles(labels: Rows, activated: Mask | None) -> list[Line2D]:
    """Return legend entries for the main cluster and the minor ones that matter most."""
    colours, sizes = style.cluster_colours(labels, activated), np.bincount(labels)
    ranked = style.cluster_ranks(labels, activated)
    handles = [key(f"main ({sizes[0]:,})", style.MAIN)]
    for cluster in np.sort(ranked[:_MOST_IN_LEGEND]):
        out = activated is not None and not activated[cluster]
        verdict = "" if activated is None else " rejected" if out else " activated"
        handles.append(
            key(f"{cluster}{verdict} ({sizes[cluster]:,})", colours[cluster], "X" if out else "o")
        )
    if len(ranked) > _MOST_IN_LEGEND:
        handles.append(key(f"and {len(ranked) - _MOST_IN_LEGEND:,} more", "none"))
    return handles


def row_handles(results: Fitted) -> list[Line2D]:
    """Return the legend entries that explain `draw_rows`."""
    if (status := results._cluster_status()) is not None:
        return cluster_handles(*status)
    count = int(results._estimate.rejected.sum())
    kept = key(f"kept ({results.nobs - count:,})", style.MAIN)
    return [kept, key(f"rejected ({count:,})", style.PALETTE[0], "X")]


def draw_rows(ax: Axes, results: Fitted, x: Array, y: Array) -> None:
    """Draw the kept rows, then the rejected ones on top."""
    rejected = results._estimate.rejected
    labels, colours = rejected.astype(int), [style.MAIN, style.PALETTE[0]]
    if (status := results._cluster_status()) is not None:
        labels, colours = status[0], style.cluster_colours(*status)
    shades = to_rgba_array(colours)[labels]
    area = float(np.clip(3000 / len(x) ** 0.85, 2, 36))
    for marker, rows in (("o", np.flatnonzero(~rejected)), ("X", np.flatnonzero(rejected))):
        ax.scatter(
            x[rows],
            y[rows],
            s=area if marker == "o" else max(1.4 * area, 8),
            c=shades[rows],
            marker=marker,
            lw=0,
            zorder=3,
            rasterized=len(x) > _MANY_ROWS,
        )
