"""How the rows are drawn and named: grey if kept, and a coloured cross if rejected."""

from dataclasses import dataclass, field, replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.cluster.hierarchy import fclusterdata
from scipy.spatial.distance import cdist

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.table import locate
from cbireg._explain.explanation import Explanation
from cbireg._fit.fit import Fit
from cbireg._options import check_count
from cbireg._plots import style
from cbireg._plots.style import GUIDE, INK, LITERAL, SMALL, size_in_points
from cbireg._summary.rows import LOW_WEIGHT, downweighted_rows, most_extreme_rows, row_names
from cbireg._text import row_list
from cbireg.exceptions import OptionError

MANY_ROWS = 5000  # With more rows than this, those that are kept are drawn as a density.
# A plot names the first number of rows by default, and at most the second.
_NAMED, _MOST_NAMED = 3, 300
# With more rejected rows than this, a label names only the rows that were asked for.
_MOST_HEAPED = 40
_CELL = 2.5  # A cell of the density has a side of this many points.
_GREYS = LinearSegmentedColormap.from_list("kept", ["#C4C4C4", "#5A5A5A"])

_MOST_OBSTACLES = 3000
_TOUCHING = 13  # Marks that are within this many points of each other share a label.
_HEAP_WIDTH = 26  # A shared label has at most this many characters.
_LEADER = {"arrowstyle": "-", "color": GUIDE, "lw": 0.5, "shrinkA": 0, "shrinkB": 3}
# A label is tried this many points from its marks. Past the first, a line joins them.
_GAPS = 5, 12, 24, 40, 60
_INSET = 3  # A label keeps this many points from the axes' edge, and from what it avoids.
_SIDES = [(0, 1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


@dataclass(frozen=True)
class Placed:
    """Where a plot puts the rows, and what else it wants named or explained in the legend."""

    ax: Axes
    x: Array
    y: Array
    handles: list[Artist] = field(default_factory=list)
    also_named: Rows = field(default_factory=lambda: np.arange(0))
    colours: Array | None = None  # of each row, as RGBA, if the rows are coloured by a level
    by_weight: bool = False  # whether the most extreme rows are those of lowest weight
    note: str = ""  # for the title
    beyond: Mask | None = None  # the rows that are off scale


def key(text: str, colour: str, marker: str = "o") -> Line2D:
    """Return a legend entry."""
    return Line2D([], [], color=colour, marker=marker, ls="", mew=0, ms=6.5, label=text)


class Marks:
    """The marks of one fit's rows, the same in every plot.

    ``label`` says which rows to name. Only the rows ``shown`` are drawn. With a ``colour``, all the
    rejected rows have it, and not their cluster's.
    """

    def __init__(
        self,
        fit: Fit,
        explanation: Explanation | None = None,
        label: Any = None,
        *,
        shown: Mask | None = None,
        colour: str | None = None,
    ) -> None:
        rejected = fit.rejected
        self.explained = explanation is not None
        self.fit, self.label = fit, _read_label(fit, label)
        self.shown = np.ones(len(rejected), dtype=bool) if shown is None else shown
        self.is_large = bool(np.count_nonzero(self.shown) > MANY_ROWS)
        self.kept, self.rejected = (
            np.flatnonzero(self.shown & some) for some in (~rejected, rejected)
        )
        low = downweighted_rows(fit)
        self.low = low[self.shown[low]][: 0 if self.is_large else None]
        self.kinds = np.zeros(len(self.rejected), dtype=int)
        self.names, self.colours, self.judge = ["rejected"], [colour or style.PALETTE[0]], ""
        if explanation is not None:
            self._by_group(explanation)
        elif colour is None and (status := fit.clusters) is not None:
            coloured = style.coloured_clusters(*status)
            kinds = np.zeros(len(status[1]), dtype=int)
            kinds[list(coloured)] = 1 + np.arange(len(coloured))
            self.kinds = kinds[status[0][self.rejected]]
            if coloured:
                self.names = ["other rejected", *(f"cluster {c} rejected" for c in coloured)]
                self.colours = [style.OTHER, *coloured.values()]

    def _by_group(self, explanation: Explanation) -> None:
        groups = explanation._positions if isinstance(explanation, Explanation) else None
        if groups is None or not np.array_equal(
            np.sort(np.concatenate([[], *groups])), self.rejected
        ):
            raise OptionError("explanation must be what this fit's explain() returns.")
        coloured = groups[: len(style.PALETTE)]
        for number, rows in enumerate(coloured, start=1):
            self.kinds[np.searchsorted(self.rejected, rows)] = number
        self.names = ["other groups", *(f"group {n + 1}" for n in range(len(coloured)))]
        self.colours = [style.OTHER, *style.PALETTE[: len(coloured)]]

    def handles(self, *, greys: bool) -> list[Artist]:
        """Return the legend entries; those of the kept rows only if these are drawn in greys."""
        kept = f"kept{self.judge}{', as density' if self.is_large else ''} ({len(self.kept):,})"
        handles: list[Artist] = []
        if greys and len(self.kept):
            handles.append(key(kept, style.MAIN, "s" if self.is_large else "o"))
        if greys and len(self.low):
            handles.append(key(f"with weight < {LOW_WEIGHT} ({len(self.low):,})", style.DARK))
        counts = np.bincount(self.kinds, minlength=len(self.names))
        for kind in np.roll(np.arange(len(counts)), -1):
            if counts[kind]:
                handles.append(
                    key(
                        f"{self.names[kind]}{self.judge} ({counts[kind]:,})",
                        self.colours[kind],
                        "X",
                    )
                )
        return handles

    def finish(
        self, figure: Figure, plots: list[Placed], legend_ax: Axes, *, by_cluster: bool = False
    ) -> Figure:
        """Add the legend, and once the layout is known, the rows and their labels.

        Colours can mean only one thing. If a plot has them for levels, the crosses take those too,
        unless they must show an explanation's groups or are ``by_cluster``.
        """
        if self.explained or by_cluster:
            plots = [replace(plot, colours=None) for plot in plots]
        elif any(plot.colours is not None for plot in plots):
            self.kinds[:], self.names, self.colours = 0, ["rejected"], [style.INK]
        extra = {handle.get_label(): handle for plot in plots for handle in plot.handles}
        greys = self.is_large or any(plot.colours is None for plot in plots)
        style.legend(legend_ax, [*self.handles(greys=greys), *extra.values()])
        style.settle(figure, [plot.ax for plot in plots])
        for plot in plots if self.shown.any() else ():
            self._draw(plot)
            self._name(plot)
        return figure

    def _name(self, plot: Placed) -> None:
        rows, heap = self.label, np.arange(0)
        if not isinstance(rows, np.ndarray):
            count = _NAMED if rows is None else rows
            rows = most_extreme_rows(self.fit, count, by_weight=plot.by_weight, among=self.shown)
        if self.label is None:
            rows = np.append(rows, np.setdiff1d(plot.also_named, rows))
            heap = np.setdiff1d(self.rejected, rows) if len(self.rejected) <= _MOST_HEAPED else heap
        placed = ~np.isnan(plot.x + plot.y)
        rows, heap = rows[placed[rows]], heap[placed[heap]]
        both = np.append(rows, heap)
        names = row_names(self.fit.design, both)
        name_points(plot.ax, plot.x, plot.y, names, both, len(rows), self.rejected)

    def _draw(self, plot: Placed) -> None:
        ax, x, y = plot.ax, plot.x, plot.y
        area = float(np.clip(3000 / np.count_nonzero(self.shown) ** 0.85, 4, 36))
        shown = np.arange(len(self.rejected))
        if self.is_large:
            grid = _Grid(ax)
            cells = grid.cells(x, y)
            grid.shade(cells[self.kept])
            # Crosses in one cell would hide each other, so one stands for all.
            last = np.full(grid.size, -1)
            last[cells[self.rejected]] = shown
            shown = np.sort(last[last >= 0])
        else:
            greys = to_rgba_array([style.MAIN, style.DARK])[
                np.isin(self.kept, self.low).astype(int)
            ]
            shades = greys if plot.colours is None else plot.colours[self.kept] * [1, 1, 1, 0.45]
            ax.scatter(x[self.kept], y[self.kept], s=area, c=shades, lw=0, zorder=2)
        rows, shades = self.rejected[shown], to_rgba_array(self.colours)[self.kinds[shown]]
        if plot.colours is not None:
            shades = plot.colours[rows]
        size = max(1.4 * area, float(np.clip(3000 / max(len(rows), 1), 8, 30)))
        ax.scatter(
            x[rows], y[rows], s=size, c=shades, marker="X", lw=0, zorder=3, rasterized=self.is_large
        )


def _read_label(fit: Fit, label: Any) -> int | Rows | None:
    """Return how many rows to name, or the positions of the rows, or None for the default."""
    if label is None or label is True:
        return None
    if isinstance(label, Integral):
        return check_count("label", int(label), 0, _MOST_NAMED)
    if isinstance(label, dict):
        raise OptionError("label chooses the rows to name. To rename variables, use labels=.")
    is_one = not pd.api.types.is_list_like(label) or (
        isinstance(label, tuple) and fit.design.index.nlevels > 1
    )
    wanted = [label] if is_one else list(label)
    rows = pd.unique(locate(fit.design.index, wanted, "label")) if wanted else np.arange(0)
    if len(rows) > _MOST_NAMED:
        raise OptionError(f"label names {len(rows):,} rows, and a plot can name {_MOST_NAMED}.")
    return np.asarray(rows)


class _Grid:
    """Cells that are square on the page, whatever the scales of the axes."""

    def __init__(self, ax: Axes) -> None:
        self.ax = ax
        self.shape = np.maximum(style.size_in_points(ax) / _CELL, 1).astype(int)
        self.size = int(self.shape.prod())
        self.scales = ax.xaxis.get_transform(), ax.yaxis.get_transform()
        limits = ax.get_xlim(), ax.get_ylim()
        self.ends = [
            s.transform(np.array(ends)) for s, ends in zip(self.scales, limits, strict=True)
        ]

    def cells(self, x: Array, y: Array) -> Rows:
        """Return the cell of each point. One that is not drawn, as it is NaN, gets any cell."""
        places = []
        for values, scale, (low, high), count in zip(
            (x, y), self.scales, self.ends, self.shape, strict=True
        ):
            place = np.ravel(scale.transform_non_affine(values)) - low
            place *= count / (high - low)
            places.append(
                np.fmin(np.fmax(place, 0, out=place), count - 1, out=place).astype(np.int32)
            )
        return places[1] * np.int32(self.shape[0]) + places[0]

    def shade(self, cells: Rows) -> None:
        """Darken each cell by the log of its count."""
        counts = np.bincount(cells, minlength=self.size).reshape(self.shape[::-1])
        edges = [
            scale.inverted().transform(np.linspace(low, high, count + 1))
            for scale, (low, high), count in zip(self.scales, self.ends, self.shape, strict=True)
        ]
        norm, shown = LogNorm(1, max(counts.max(), 2)), np.ma.masked_equal(counts, 0)
        self.ax.pcolormesh(*edges, shown, cmap=_GREYS, norm=norm, rasterized=True, zorder=1)


def name_points(
    ax: Axes, x: Array, y: Array, names: pd.Index, rows: Rows, count: int, rejected: Rows
) -> None:
    """Label the first ``count`` of some rows, in their order.

    Rows that are named by numbers share a label if their points touch. Any of the other ``rows``
    that lie in such a heap are then named with them, since a reader could not tell them apart.
    A label stays inside the axes, and would rather hide kept rows than named or ``rejected`` ones.
    """
    if not count:
        return
    frame = size_in_points(ax)
    to_axes, to_points = ax.transData + ax.transAxes.inverted(), ax.transAxes.inverted()
    notable = np.append(rows, rejected[spread_rows(len(rejected), _MOST_OBSTACLES)])
    places, crosses, others = (
        to_axes.transform(np.column_stack([x[some], y[some]])) * frame
        for some in (rows, notable, spread_rows(len(x), _MOST_OBSTACLES))
    )
    numbered, groups = names.dtype.kind in "iu", np.arange(len(rows))
    if numbered and len(rows) > 1:
        groups = fclusterdata(places, _TOUCHING, "distance")
    taken = [
        text.get_window_extent().transformed(to_points).get_points() * frame for text in ax.texts
    ]
    texts = style.short_labels(names)
    for group in pd.unique(groups[:count]):
        members = np.flatnonzero(groups == group)
        width = _HEAP_WIDTH if members[-1] >= count else 8 * count
        text = row_list(names[members], width) if numbered else texts[members[0]]
        half = np.array([style.text_width(text) / 2, 0.55 * SMALL])
        low, high = places[members].min(axis=0), places[members].max(axis=0)
        # A long label lies beside many marks, so a line must always show which is meant.
        gaps = _GAPS if numbered or half[0] < _TOUCHING else _GAPS[1:]
        spots = []
        for gap, side in product(gaps, np.array(_SIDES)):
            edge = (low + high) / 2 + side * (high - low) / 2
            centre = np.clip(edge + side * (half + gap), half + _INSET, frame - half - _INSET)
            spots.append(_Spot(edge, centre, half, has_line=gap > _GAPS[0]))
        spot = min(spots, key=lambda spot: spot.faults(taken, crosses, others))
        taken.append(np.array([spot.centre - half, spot.centre + half]))
        crosses = np.vstack([crosses, spot.line])  # Later labels keep off this one's line.
        joint = {"relpos": tuple((spot.joint - spot.centre + half) / (2 * half))}
        ax.annotate(
            text,
            tuple(to_axes.inverted().transform(spot.edge / frame)),
            tuple(spot.centre - spot.edge),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=SMALL,
            color=INK,
            zorder=5,
            annotation_clip=False,
            bbox=style.BACKING if spot.has_line else None,
            arrowprops=_LEADER | joint if spot.has_line else None,
            **LITERAL,
        ).set_in_layout(False)


@dataclass(frozen=True)
class _Spot:
    """A place for a label, in points from the corner of the axes."""

    edge: Array  # The label is tied to this edge of its marks, so a later layout cannot part them.
    centre: Array
    half: Array  # of its width and its height
    has_line: bool

    @property
    def joint(self) -> Array:
        """The point of the label that is nearest to its marks."""
        return np.clip(self.edge, self.centre - self.half, self.centre + self.half)

    @property
    def line(self) -> Array:
        """Some points along the line to the label, except for those that touch its marks."""
        points = np.linspace(self.edge, self.joint, 12 * self.has_line)
        return points[np.linalg.norm(points - self.edge, axis=1) > 2 * _INSET]

    def faults(self, taken: list[Array], crosses: Array, others: Array) -> tuple[int, int, int]:
        """Count the labels that it overlaps, the marks in its way, and the dots that it hides."""
        low = self.centre - self.half - _INSET
        high = self.centre + self.half + _INSET
        line = self.line
        boxes = np.reshape(taken, (-1, 2, 2))
        overlapped = ((low < boxes[:, 1]) & (boxes[:, 0] < high)).all(axis=1)
        cut = np.all((boxes[:, :1] < line) & (line < boxes[:, 1:]), axis=2)
        passed = cdist(crosses, line) < _INSET
        hidden = [((low < some) & (some < high)).all(axis=1).sum() for some in (crosses, others)]
        return overlapped.sum(), 2 * hidden[0] + int(cut.any()) + int(passed.any()), hidden[1]
