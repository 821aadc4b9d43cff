"""Several fits' lines over the data, as in the papers' figures."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbireg._fit.fitted import Fitted
from cbireg._labels import Labels
from cbireg._plots import effects, style
from cbireg._plots.marks import Marks, Placed
from cbireg._postfit.effect import Effect, is_logarithmic, with_curve_points
from cbireg._postfit.grid import Grid, describe_conditions
from cbireg.exceptions import OptionError

_ACROSS, _MOST_PLOTS = 3, 12


def plot(
    lead: Fitted,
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
    kept, found = ~lead._estimate.rejected, []
    for variable in variables:
        is_log = is_logarithmic(grid, variable, kept)
        own = with_curve_points(
            grid, variable, effects.seen_rows(grid.axes[variable], kept, is_log), kept
        )
        y = (
            Effect.of(lead, own, variable, None, response, None).at_rows()
            + lead._residuals()[response]
        )
        found.append((own, lines_along(own, variable), y, is_log))
    shown = np.all([~np.isnan(y) for *_, y, _ in found], axis=0)
    marks = Marks(lead, None, label, shown=shown, colour=style.DARK)
    marks.judge = f" by {lead_name}"
    if len(variables) == 1:
        figure, ax = style.axes(ax, (7.2, 4.6))
        cells = [ax]
    else:
        figure, cells = style.axes_grid(len(variables), _ACROSS)
    plots = []
    for cell, variable, (own, lines, y, is_log) in zip(cells, variables, found, strict=True):
        placed = _draw(cell, own, variable, lines, lead_name, y, kept, rename, is_log=is_log)
        conditions = describe_conditions(own.conditions([variable]), rename)
        adjusted = f" Points are {lead_name}'s partial residuals." if conditions else ""
        effects.title(cell, "", f"{conditions}{adjusted} {note} {placed.note}")
        plots.append(placed)
    for cell in cells[::_ACROSS]:
        cell.set_ylabel(rename(lead._design.endog_names[response]), **style.LITERAL)
    return marks.finish(figure, plots, cells[:_ACROSS][-1])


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
                effects.draw_means(ax, along, means, 0 * means, place, len(lines), name, look)
            )
        elif line.along.levels is not None:  # this fit takes as a factor what the others do not
            handles += ax.plot(line.along.labels, line.means, "D", color=look["color"], label=name)
        else:
            handles.append(effects.draw_curve(ax, line.along.points, line.means, None, name, look))
    return replace(placed, handles=handles)
