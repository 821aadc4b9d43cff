"""Plots that set methods side by side, on one data set or in a simulation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cbireg._fit.fit import Fit
from cbireg._labels import Labels
from cbireg._plots import effects, grids, style
from cbireg._plots.marks import Marks, Placed
from cbireg._postfit.effect import Effect, is_logarithmic, with_curve_points
from cbireg._postfit.grid import Grid
from cbireg.exceptions import OptionError

_PER_LINE, _WIDTH = 4, 10  # So many coefficients share a line of this many inches.
_MOST_WIDTHS = 300  # The view reaches at most this many times the width of a typical interval.

_ACROSS, _MOST_PLOTS = 3, 12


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
    titles = [
        style.wrapped(name, 0.8 * 72 * _WIDTH / across, style.SMALL_TITLE) for name in params.index
    ]
    height = 0.8 + 0.2 * methods + 0.15 * max(title.count("\n") for title in titles)
    figure = plt.figure(figsize=(_WIDTH, 1), layout="constrained")
    halves = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    cells = top.subplots(lines, across, sharey=True, squeeze=False).ravel()
    for row, ax in enumerate(cells[:terms]):
        style.axes(ax)
        ax.hlines(range(methods), lower.iloc[row], upper.iloc[row], color=style.PALETTE[1])
        ax.plot(params.iloc[row], range(methods), "o", color=style.PALETTE[1], ms=4.5)
        low, high = _limit_view(ax, params.iloc[row], lower.iloc[row], upper.iloc[row])
        if low < 0 < high:
            ax.axvline(0, color=style.GUIDE, ls="--", lw=0.8)
        ax.set_title(titles[row], fontsize=style.SMALL_TITLE, **style.LITERAL)
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.tick_params(axis="x", labelsize=style.SMALL)
        _name_methods(ax, params.columns)
    for ax in cells[terms:]:
        ax.remove()
    top.suptitle(f"Coefficients with 95% intervals{note}")
    grid = style.axes(bottom.subplots())[1]
    grids.rejections(grid, rejected)
    # The figure grows by the length of the rows' labels, if those stand upright.
    upright = [text.get_text() for text in grid.get_xticklabels() if text.get_rotation()]
    labels = max(map(style.text_width, upright), default=0) / 72
    heights = [lines * height + 0.4, 1.1 + 0.2 * methods + labels]
    halves.set_height_ratios(heights)
    figure.set_figheight(sum(heights))
    style.settle(figure, [*cells[:terms], grid])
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


def plot_lines(
    lead: Fit,
    lead_name: str,
    grid: Grid,
    variables: list[str],
    lines_along: Callable[[Grid, str], Mapping[str, Any]],
    *,
    note: str,
    response: int,
    label: Any,
    rename: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw a plot for each variable. The rows are the leading fit's partial residuals."""
    if not variables:
        raise OptionError("The model has no variable to draw.")
    if len(variables) > (1 if ax is not None else _MOST_PLOTS):
        raise OptionError(f"Name one variable to draw, such as {variables[0]!r}.")
    kept, found = ~lead.rejected, []
    for variable in variables:
        is_log = is_logarithmic(grid, variable, kept)
        own = with_curve_points(
            grid, variable, effects.seen_rows(grid.axes[variable], kept, is_log), kept
        )
        y = (
            Effect.of(lead, own, variable, None, response, None).at_rows()
            + lead.residuals()[response]
        )
        found.append((own, lines_along(own, variable), y, is_log))
    shown = np.all([~np.isnan(y) for *_, y, _ in found], axis=0)
    marks = Marks(lead, None, label, shown=shown, colour=style.DARK)
    marks.judge = f" by {lead_name}"
    if len(variables) == 1:
        figure, ax = style.axes(ax, (7.8, 4.6))
        cells = [ax]
    else:
        figure, cells = style.axes_grid(len(variables), _ACROSS)
    plots = []
    for cell, variable, (own, lines, y, is_log) in zip(cells, variables, found, strict=True):
        placed = _draw(cell, own, variable, lines, lead_name, y, kept, rename, is_log=is_log)
        plots.append(placed)
    adjusted = f"Points are {lead_name}'s partial residuals."
    if len(variables) == 1:
        held = effects.held_at(grid, variables, rename)
        effects.title(cells[0], "", f"{held} {adjusted if held else ''} {note} {plots[0].note}")
    else:  # What holds for every plot is said once, above them all.
        shared = f"{effects.held_briefly(grid, [], rename)} {adjusted} {note}"
        shared = style.wrapped(shared.strip(), 0.9 * 72 * figure.get_figwidth(), style.SMALL_TITLE)
        figure.suptitle(shared, fontsize=style.SMALL_TITLE, **style.LITERAL)
        for placed in plots:
            effects.title(placed.ax, "", placed.note)
    for cell in cells[::_ACROSS]:
        cell.set_ylabel(rename(lead.design.endog_names[response]), **style.LITERAL)
    keys = [_joint_key(each) for each in zip(*(placed.handles for placed in plots), strict=True)]
    plots = [replace(placed, handles=keys) for placed in plots]
    return marks.finish(figure, plots, cells[:_ACROSS][-1])


def _joint_key(drawn: tuple[Any, ...]) -> Artist:
    """Return a method's legend entry, with its line along numbers and its mark at levels."""
    key = Line2D([], [])
    key.update_from(next((line for line in drawn if line.get_marker() == "None"), drawn[0]))
    key.set_marker(next((m for line in drawn if (m := line.get_marker()) != "None"), "None"))
    return key


def _draw(
    ax: Axes,
    grid: Grid,
    variable: str,
    lines: Mapping[str, Any],
    lead_name: str,
    y: Any,
    kept: Any,
    rename: Labels,
    *,
    is_log: bool,
) -> Placed:
    along, handles = grid.axes[variable], []
    others = iter(style.line_looks(len(lines)))
    placed = effects.place_rows(ax, along, y, kept, np.empty(0), rename, is_log=is_log)
    for place, (name, line) in enumerate(lines.items()):
        look = {"color": style.INK, "lw": 1.8} if name == lead_name else next(others)
        if along.is_discrete:
            means = pd.Series(line.means, line.along.labels).reindex(along.labels).to_numpy()
            look = look | {"ls": ""}
            handles.append(
                effects.draw_means(ax, along, means, None, place, len(lines), name, look)
            )
        elif line.along.levels is not None:  # this fit takes as a factor what the others do not
            handles += ax.plot(line.along.labels, line.means, "D", color=look["color"], label=name)
        else:
            x = line.along.points + effects.origin(line.along)
            handles.append(effects.draw_curve(ax, x, line.means, None, name, look))
    return replace(placed, handles=handles)
