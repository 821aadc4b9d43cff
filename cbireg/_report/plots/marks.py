"""How the rows are drawn: grey if kept, and a coloured cross if rejected."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cbireg._core.types import Array, Mask, Rows
from cbireg._inference.fitted import Fitted
from cbireg._report.explain.explanation import Explanation
from cbireg._report.names import row_names
from cbireg._report.plots import style
from cbireg._report.plots.callouts import name_points
from cbireg._report.summary import LOW_WEIGHT, downweighted_rows
from cbireg.exceptions import OptionError

MANY_ROWS = 5000  # past this, the kept rows are drawn as a density
_CELL = 2.5  # the side of a cell of that density, in points
_GREYS = LinearSegmentedColormap.from_list("kept", ["#C4C4C4", "#5A5A5A"])


@dataclass(frozen=True)
class Placed:
    """Where a plot puts the rows, and what else it wants named or explained in the legend."""

    ax: Axes
    x: Array
    y: Array
    handles: list[Artist] = field(default_factory=list)
    also_named: Rows = field(default_factory=lambda: np.arange(0))


def key(text: str, colour: str, marker: str = "o") -> Line2D:
    """Return a legend entry."""
    return Line2D([], [], color=colour, marker=marker, ls="", mew=0, ms=6.5, label=text)


def cluster_handles(labels: Rows, activated: Mask | None) -> list[Line2D]:
    """Return legend entries for the main cluster, those with a colour, and the rest."""
    sizes, coloured = np.bincount(labels), style.coloured_clusters(labels, activated)
    verdict, marker = ("", "o") if activated is None else (" rejected", "X")
    handles = [key(f"main ({sizes[0]:,})", style.MAIN)]
    handles += [
        key(f"cluster {c}{verdict} ({sizes[c]:,})", shade, marker) for c, shade in coloured.items()
    ]
    rest = np.setdiff1d(np.arange(1, len(sizes)), list(coloured))
    active = np.zeros(len(rest), dtype=bool) if activated is None else activated[rest]
    if not active.all():
        handles.append(key(f"other{verdict} ({sizes[rest[~active]].sum():,})", style.OTHER, marker))
    if active.any():
        handles.append(key(f"activated ({sizes[rest[active]].sum():,})", style.ACTIVE))
    return handles


class Marks:
    """The marks of one fit's rows, the same in every plot."""

    def __init__(self, results: Fitted, explanation: Explanation | None = None) -> None:
        rejected = results._estimate.rejected
        self.design, self.is_large = results._design, results._row_count > MANY_ROWS
        self.kept, self.rejected = np.flatnonzero(~rejected), np.flatnonzero(rejected)
        self.low = downweighted_rows(results)[: 0 if self.is_large else None]
        self.kinds = np.zeros(len(self.rejected), dtype=int)
        self.names, self.colours = ["rejected"], [style.PALETTE[0]]
        if explanation is not None:
            self._by_group(explanation)
        elif (status := results._cluster_status()) is not None:
            coloured = style.coloured_clusters(*status)
            kinds = np.zeros(len(status[1]), dtype=int)
            kinds[list(coloured)] = 1 + np.arange(len(coloured))
            self.kinds = kinds[status[0][self.rejected]]
            if coloured:
                self.names = ["other rejected", *(f"cluster {c} rejected" for c in coloured)]
                self.colours = [style.OTHER, *coloured.values()]
        abs_scaled = np.abs(results._scaled_residuals()[self.rejected])
        self.named = np.append(self.rejected[np.argsort(-abs_scaled, kind="stable")], self.low)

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

    def handles(self) -> list[Artist]:
        """Return the legend entries."""
        kept = f"kept{', as density' if self.is_large else ''} ({len(self.kept):,})"
        handles: list[Artist] = [key(kept, style.MAIN, "s" if self.is_large else "o")]
        if len(self.low):
            handles.append(key(f"with weight < {LOW_WEIGHT} ({len(self.low):,})", style.DARK))
        counts = np.bincount(self.kinds, minlength=len(self.names))
        for kind in np.roll(np.arange(len(counts)), -1):
            if counts[kind]:
                handles.append(
                    key(f"{self.names[kind]} ({counts[kind]:,})", self.colours[kind], "X")
                )
        return handles

    def finish(self, figure: Figure, plots: list[Placed], legend_ax: Axes) -> Figure:
        """Add the legend, and once the layout is known, the rows and their labels."""
        extra = {handle.get_label(): handle for plot in plots for handle in plot.handles}
        style.legend(legend_ax, [*self.handles(), *extra.values()])
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        for plot in plots:
            self._draw(plot.ax, plot.x, plot.y)
            named = np.append(self.named, np.setdiff1d(plot.also_named, self.low))
            name_points(plot.ax, plot.x, plot.y, row_names(self.design, named), named)
        return figure

    def _draw(self, ax: Axes, x: Array, y: Array) -> None:
        area = float(np.clip(3000 / len(x) ** 0.85, 4, 36))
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
            ax.scatter(x[self.kept], y[self.kept], s=area, c=greys, lw=0, zorder=2)
        rows, shades = self.rejected[shown], to_rgba_array(self.colours)[self.kinds[shown]]
        size = max(1.4 * area, float(np.clip(3000 / max(len(rows), 1), 8, 30)))
        ax.scatter(
            x[rows], y[rows], s=size, c=shades, marker="X", lw=0, zorder=3, rasterized=self.is_large
        )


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
        """Return the cell of each point."""
        places = []
        for values, scale, (low, high), count in zip(
            (x, y), self.scales, self.ends, self.shape, strict=True
        ):
            place = np.ravel(scale.transform_non_affine(values)) - low
            place *= count / (high - low)
            places.append(np.clip(place, 0, count - 1, out=place).astype(np.int32))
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
