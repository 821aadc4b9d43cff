"""The dendrogram of a clustering.

The layout is computed here because SciPy's ``dendrogram`` recurses, and the chain of tied
merges in an exact fit is deeper than Python allows.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.cluster.hierarchy import leaves_list

from cbireg._clusters.clustering import Clustering
from cbireg._core.types import Array, Mask, Rows
from cbireg._plots import style
from cbireg._plots.marks import key
from cbireg._text import counted


def plot(
    clustering: Clustering,
    activated: Mask | None,
    suspect: Mask,
    which: str,
    ax: Axes | None,
) -> Figure:
    """Draw a clustering. ``activated`` is None for a pass that was never judged.

    The rows with a ``suspect`` value were left out before it, and are only counted.
    """
    figure, ax = style.axes(ax, (9.5, 4.4))
    merges, labels = clustering._linkage, clustering._labels[clustering._leaves]
    count, order = len(labels), leaves_list(merges)
    colours = style.cluster_colours(clustering._labels, activated)
    lines, owners = _branches(merges, np.argsort(order), labels)
    width = 1.3 if count <= 100 else 0.7
    shades = [style.GUIDE if owner < 0 else colours[owner] for owner in owners]
    ax.add_collection(LineCollection(lines, colors=shades, linewidths=width))

    rejected = np.zeros(count, dtype=bool) if activated is None else ~activated[labels[order]]
    for marker, chosen in (("o", ~rejected), ("X", rejected)):
        leaves = np.flatnonzero(chosen)
        ax.scatter(
            leaves,
            np.zeros(len(leaves)),
            s=(30 if count <= 100 else 10),
            marker=marker,
            lw=0,
            c=[colours[cluster] for cluster in labels[order][leaves]],
            zorder=3,
            clip_on=False,
        )
    cut = ax.axhline(clustering.cut, color=style.GUIDE, ls="--", lw=0.9, label="cut")
    heights = merges[:, 2]
    knee = clustering.cut or float(heights[heights > 0].min(initial=1.0))
    style.compress(ax, "y", knee, 0, max(heights.max(), knee))
    ax.set_xlim(-0.01 * count - 0.6, 1.01 * count - 0.4)
    ax.set_ylabel("Squared distance (compressed)")
    if count * (style.SMALL - 2) <= style.size_in_points(ax)[0]:
        style.label_rows(ax, clustering.rows[order])
        ax.tick_params(axis="x", length=0, pad=4)
    else:
        _label_clusters(ax, labels[order])
    nobs, left_out = len(suspect), int(suspect.sum())
    sample = f": a subset of {count:,} of the {nobs:,} rows" if count < nobs - left_out else ""
    if left_out:
        sample += f", without the {counted(left_out, 'row')} of a suspect value"
    ax.set_title(f"{which.title()} clustering{sample}")
    style.legend(ax, [*_handles(clustering._labels, activated, labels), cut])
    return figure


def _handles(labels: Rows, activated: Mask | None, drawn: Rows) -> list[Line2D]:
    """Return legend entries for the main cluster, those with a colour, and the rest.

    Only the clusters of the rows that are ``drawn`` get an entry. The entries count whole clusters,
    and say so, because a row of an activated cluster can still be rejected for its own residual.
    """
    sizes, colours = np.bincount(labels), style.cluster_colours(labels, activated)
    coloured = [
        cluster for cluster in style.coloured_clusters(labels, activated) if cluster in drawn
    ]
    verdict, marker = ("", "o") if activated is None else (" rejected", "X")
    rest = np.setdiff1d(drawn, [0, *coloured])
    active = np.zeros(len(rest), dtype=bool) if activated is None else activated[rest]
    handles = [key(f"main ({sizes[0]:,})", style.MAIN)]
    handles += [key(f"cluster {c}{verdict} ({sizes[c]:,})", colours[c], marker) for c in coloured]
    for some, noun, outcome, shape in [
        (rest[~active], "other cluster" if coloured else "cluster", verdict, marker),
        (rest[active], "cluster", " activated", "o"),
    ]:
        if len(some):
            text = f"{counted(len(some), noun)}{outcome} ({sizes[some].sum():,})"
            handles.append(key(text, colours[some[0]], shape))
    return handles


def brief_legend(ax: Axes, activated: Mask) -> None:
    """Explain only a dendrogram's greys and its cut, where another legend counts the rows."""
    handles = [key("main cluster", style.MAIN)]
    if activated[1:].any():
        handles.append(key("activated clusters", style.ACTIVE))
    style.legend(ax, [*handles, *ax.lines])


def _branches(merges: Array, places: Rows, labels: Rows) -> tuple[list[Array], list[int]]:
    """Return the two elbows of each merge, and the cluster below each (-1 if mixed)."""
    x, y, owner = [*places.astype(float)], [0.0] * len(places), [*labels]
    lines, owners = [], []
    for left, right, height, _ in merges:
        pair = int(left), int(right)
        middle = (x[pair[0]] + x[pair[1]]) / 2
        for node in pair:
            lines.append(np.array([(x[node], y[node]), (x[node], height), (middle, height)]))
            owners.append(owner[node])
        x.append(middle)
        y.append(height)
        owner.append(owner[pair[0]] if owner[pair[0]] == owner[pair[1]] else -1)
    return lines, owners


def _label_clusters(ax: Axes, labels: Rows) -> None:
    """Name the clusters that are wide enough, when there is no room to name the rows."""
    room = style.size_in_points(ax)[0] / len(labels)
    ticks: dict[float, str] = {}
    for cluster in np.argsort(-np.bincount(labels), kind="stable")[: len(set(labels))]:
        middle = float(np.median(np.flatnonzero(labels == cluster)))
        if all(abs(middle - tick) * room > 2.5 * style.SMALL for tick in ticks):
            ticks[middle] = str(cluster or "main")
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize=style.SMALL)
    ax.set_xlabel("Cluster")
