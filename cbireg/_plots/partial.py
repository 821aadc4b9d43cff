"""Component-plus-residual plots: a variable's part of the fit, with the residuals around it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._explain.explanation import Explanation
from cbireg._fit.fit import Fit
from cbireg._formula.variables import variables_of
from cbireg._labels import Labels
from cbireg._options import check_choice
from cbireg._plots import effects, style
from cbireg._plots.effects import MOST_LINES
from cbireg._plots.marks import Marks, Placed
from cbireg._plots.residuals import smooth
from cbireg._postfit.axis import Axis, read_axis
from cbireg._postfit.cells import reference_grid
from cbireg._postfit.constraints import conditions
from cbireg._postfit.effect import is_logarithmic, with_curve_points
from cbireg.exceptions import DataError, OptionError

_LINE_ROWS = 1000
_ACROSS = 3
_JITTER = 0.5  # Points are spread over this share of the space between two levels.
_LINE: dict[str, Any] = {"color": style.INK, "lw": 1.2, "zorder": 4, "label": "fit"}


class _Component(NamedTuple):
    """Some columns of the model, and the variables to draw them against, if those are known."""

    terms: list[str]
    columns: list[int]
    axes: list[Axis]


def plot(
    fit: Fit,
    term: str | None,
    which: int,
    ax: Axes | None,
    explanation: Explanation | None,
    label: Any,
    rename: Labels,
) -> Figure:
    """Plot component plus residual for one variable or term, or for each in a grid."""
    design, marks = fit.design, Marks(fit, explanation, label)
    parts = _components(design, ~fit.rejected, term)
    if not parts:
        raise OptionError("The model has no term to draw but its intercept.")
    if len(parts) == 1:
        figure, ax = style.axes(ax, (7.2, 4.8))
        cells = [ax]
    elif ax is not None:
        raise OptionError(f"With ax, name one term, such as {next(iter(parts))!r}.")
    else:
        figure, cells = style.axes_grid(len(parts), _ACROSS)
    resid = fit.residuals()[which]
    plots = [
        _draw(cell, fit, which, resid, name, part, rename)
        for cell, (name, part) in zip(cells, parts.items(), strict=True)
    ]
    for cell in cells[::_ACROSS]:
        response = rename(design.endog_names[which])
        cell.set_ylabel(f"Component + residual of {response}", **style.LITERAL)
    return marks.finish(figure, plots, cells[:_ACROSS][-1])


def _components(design: Design, kept: Mask, wanted: str | None) -> dict[str, _Component]:
    """Return the component that is wanted, or each variable's and each other term's."""
    single = {name: [column] for column, name in enumerate(design.exog_names)}
    terms = {t: c for t, c in (design.terms or single).items() if c != [design.problem.constant]}
    axes: dict[str, Axis] = {}
    for name in dict.fromkeys(name for term in terms for name in variables_of(design, term)):
        with suppress(DataError):  # a fit that was loaded may lack it
            axes[name] = read_axis(design, name, kept)
    by_term, found = {}, dict[str, _Component]()
    for term, columns in terms.items():
        names = variables_of(design, term)
        by_term[term] = part = _Component([term], columns, [axes[n] for n in names if n in axes])
        if not names or len(part.axes) < len(names):
            by_term[term] = found[term] = part._replace(axes=[])
            continue
        # Terms in the same variables make one curve, or one for each level.
        key = ":".join(name for name in axes if name in names)
        before = found.get(key, _Component([], [], []))
        found[key] = _Component([*before.terms, term], [*before.columns, *columns], part.axes)
    if wanted is None:
        return found
    # A term or a coefficient that is one numeric column is drawn against that column.
    columns_only = {name: _Component([], columns, []) for name, columns in single.items()}
    choices = by_term | columns_only | found
    return {wanted: choices[check_choice("term", wanted, choices)]}


def _draw(
    ax: Axes, fit: Fit, which: int, resid: Array, name: str, part: _Component, rename: Labels
) -> Placed:
    design, kept = fit.design, ~fit.rejected
    coefs = fit.params[which, part.columns]
    with np.errstate(all="ignore"):
        component = design.exog[:, part.columns] @ coefs
        y = component + resid
    numbers = [axis for axis in part.axes if not axis.is_discrete]
    factors = [axis for axis in part.axes if axis.is_discrete]
    groups, texts = _cells(factors, len(y), rename)
    if factors and not numbers:
        placed = _levels(ax, component, y, kept, groups, texts)
    elif len(numbers) == 1 and len(texts) <= MOST_LINES and np.isfinite(numbers[0].numbers).all():
        curve = None if factors else _curve(fit, part, coefs)
        along, is_log = (numbers[0], False) if curve is None else curve[:2]
        placed = effects.place_rows(ax, along, y, kept, np.empty(0), rename, is_log=is_log)
        owner = ", ".join(rename(axis.name) for axis in factors)
        names = [f"{owner}: {text}" for text in texts]
        line = None if curve is None else (along.points + effects.origin(along), curve[2])
        placed = _lines(placed, design, component, groups, names, line)
    else:
        x = design.exog[:, part.columns[0]] if len(part.columns) == 1 else component
        (x, x_limits, wild), (y, y_limits, beyond) = style.view(x, kept), style.view(y, kept)
        ax.set(xlim=x_limits, ylim=y_limits)
        placed = Placed(ax, x, y, note=effects.off_scale_note(wild | beyond), beyond=wild | beyond)
        placed, numbers = _lines(placed, design, component, groups * 0, [""], None), []
    across = rename(name) if factors or len(part.columns) == 1 else f"Component of {rename(name)}"
    if len(numbers) == 1:
        across = rename(numbers[0].name) + f", in {rename(name)}" * bool(factors)
    ax.set_xlabel(across, **style.LITERAL)
    # A term that is part of an interaction shows the fit only where that interaction is 0.
    where = {at: None for term in part.terms for at in conditions(design, term, part.terms)}
    effects.title(ax, "", f"At {', '.join(where)}. " * bool(where) + placed.note)
    return placed


def _levels(
    ax: Axes, component: Array, y: Array, kept: Mask, groups: Rows, texts: list[str]
) -> Placed:
    """Draw a bar at each level's effect."""
    places, heights = np.arange(len(texts)), np.zeros(len(texts))
    heights[groups] = component
    y, limits, beyond = style.view(y, kept)
    bars = ax.hlines(heights, places - 0.35, places + 0.35, **_LINE)
    style.label_levels(ax, texts)
    ax.set_ylim(limits)
    x = groups + style.jitter(len(y), _JITTER)
    return Placed(ax, x, y, [bars], note=effects.off_scale_note(beyond))


def _curve(fit: Fit, part: _Component, coefs: Array) -> tuple[Axis, bool, Array] | None:
    """Return one number's points, whether it needs a log axis, and its component at the points."""
    design, kept, name = fit.design, ~fit.rejected, part.axes[0].name
    try:
        grid = reference_grid(fit)
        is_log = is_logarithmic(grid, name, kept)
        grid = with_curve_points(grid, name, effects.seen_rows(grid.axes[name], kept, is_log), kept)
        columns = design.without_aliased(grid.columns([name]))
    except DataError:  # the rows' own values must then serve
        return None
    with np.errstate(all="ignore"):
        return grid.axes[name], is_log, columns[:, part.columns] @ coefs


def _lines(
    placed: Placed,
    design: Design,
    component: Array,
    groups: Rows,
    names: list[str],
    curve: tuple[Array, Array] | None,
) -> Placed:
    """Draw the component: one line with a smooth of the rows, or a line for each group."""
    ax, x, beyond = placed.ax, placed.x, np.asarray(placed.beyond)
    if len(names) == 1:
        line = (
            _line(ax, x, component, ~beyond, _LINE)
            if curve is None
            else ax.plot(*curve, **_LINE)[0]
        )
        return replace(placed, handles=[line, *smooth(ax, x, placed.y, design, beyond)])
    looks = style.line_looks(len(names))
    lines = [
        _line(ax, x, component, ~beyond & (groups == group), _LINE | look | {"label": name})
        for group, (name, look) in enumerate(zip(names, looks, strict=True))
    ]
    return replace(placed, handles=lines, colours=style.row_colours(looks, groups))


def _cells(factors: list[Axis], count: int, rename: Labels) -> tuple[Rows, list[str]]:
    """Return each row's combination of some factors' levels, and the name of each combination."""
    if not factors:
        return np.zeros(count, dtype=int), [""]
    cells, groups = np.unique([axis.nearest() for axis in factors], axis=1, return_inverse=True)
    texts = [list(map(rename.level, axis.texts)) for axis in factors]
    names = [", ".join(each[at] for each, at in zip(texts, cell, strict=True)) for cell in cells.T]
    return groups.ravel(), names


def _line(ax: Axes, x: Array, component: Array, shown: Mask, look: dict[str, Any]) -> Artist:
    """Join the component at a sample of some rows, the outermost among them."""
    rows = np.flatnonzero(shown)
    some = rows[spread_rows(len(rows), _LINE_ROWS)]
    if len(rows):
        some = np.append(some, rows[[x[rows].argmin(), x[rows].argmax()]])
    some = some[np.argsort(x[some])]
    return ax.plot(x[some], component[some], **look)[0]
