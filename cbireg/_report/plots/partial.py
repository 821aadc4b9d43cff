"""Component-plus-residual plots: a variable's part of the fit, with the residuals around it."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._design.labels import Labels
from cbireg._design.options import check_choice
from cbireg._design.variables import variables_of
from cbireg._inference.fitted import Fitted
from cbireg._inference.grid import Axis, read_axis
from cbireg._report.explain.explanation import Explanation
from cbireg._report.plots import style
from cbireg._report.plots.effects import MOST_LINES
from cbireg._report.plots.marks import Marks, Placed
from cbireg._report.plots.residuals import smooth
from cbireg.exceptions import DataError, OptionError

_LINE_ROWS = 1000
_ACROSS = 3
_JITTER = 0.5  # of the space between two levels
_LINE: dict[str, Any] = {"color": style.INK, "lw": 1.2, "zorder": 4, "label": "fit"}


class _Component(NamedTuple):
    """Some columns of the model, and the variables to draw them against, if those are known."""

    columns: list[int]
    axes: list[Axis]


def plot(
    results: Fitted,
    term: str | None,
    which: int,
    ax: Axes | None,
    explanation: Explanation | None,
    label: Any,
    rename: Labels,
) -> Figure:
    """Plot component plus residual for one variable or term, or for each in a grid."""
    design, marks = results._design, Marks(results, explanation, label)
    parts = _components(design, ~results._estimate.rejected, term)
    if not parts:
        raise OptionError("The model has no term to draw but its intercept.")
    if len(parts) == 1:
        figure, ax = style.axes(ax, (7.2, 4.8))
        cells = [ax]
    elif ax is not None:
        raise OptionError(f"With ax, name one term, such as {next(iter(parts))!r}.")
    else:
        figure, cells = style.axes_grid(len(parts), _ACROSS)
    resid = results._residuals()[which]
    plots = [
        _draw(cell, results, which, resid, name, part, rename)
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
        known = [axes[name] for name in names] if set(names) <= set(axes) else []
        by_term[term] = _Component(columns, known)
        key = names[0] if len(known) == 1 else term
        found[key] = _Component([*found.get(key, ([],))[0], *columns], known)
    if wanted is None:
        return found
    # A term or a coefficient that is one numeric column is drawn against that column.
    columns_only = {name: _Component(columns, []) for name, columns in single.items()}
    choices = by_term | columns_only | found
    return {wanted: choices[check_choice("term", wanted, choices)]}


def _draw(
    ax: Axes, results: Fitted, which: int, resid: Array, name: str, part: _Component, rename: Labels
) -> Placed:
    design, kept = results._design, ~results._estimate.rejected
    with np.errstate(all="ignore"):
        component = design.exog[:, part.columns] @ results._estimate.params[which, part.columns]
        y, y_limits, beyond = style.view(component + resid, kept)
    numbers = [axis for axis in part.axes if not axis.is_discrete]
    factors = [axis for axis in part.axes if axis.is_discrete]
    groups, texts = _cells(factors, len(y))
    handles: list[Artist]
    colours, across = None, rename(name)
    if part.axes and not numbers:
        places, effects = np.arange(len(texts)), np.zeros(len(texts))
        effects[groups] = component
        x = groups + style.jitter(len(y), _JITTER)
        handles = [ax.hlines(effects, places - 0.35, places + 0.35, **_LINE)]
        style.label_levels(ax, texts)
    else:
        if len(numbers) == 1 and len(texts) <= MOST_LINES and np.isfinite(numbers[0].numbers).all():
            along = numbers[0].numbers
            across = rename(numbers[0].name) + f", in {across}" * (len(part.axes) > 1)
        else:
            groups, texts = np.zeros(len(y), dtype=int), [""]
            along = design.exog[:, part.columns[0]] if len(part.columns) == 1 else component
            across = across if len(part.columns) == 1 else f"Component of {across}"
        x, x_limits, wild = style.view(along, kept)
        ax.set_xlim(x_limits)
        beyond |= wild
        if len(texts) == 1:
            handles = [_line(ax, x, component, ~wild, _LINE), *smooth(ax, x, y, design, beyond)]
        else:
            looks = style.line_looks(len(texts))
            colours = style.row_colours(looks, groups)
            texts = [f"{', '.join(rename(axis.name) for axis in factors)}: {t}" for t in texts]
            handles = [
                _line(ax, x, component, ~wild & (groups == group), _LINE | look | {"label": text})
                for group, (text, look) in enumerate(zip(texts, looks, strict=True))
            ]
    ax.set_ylim(y_limits)
    ax.set_xlabel(across, **style.LITERAL)
    ax.set_title(style.off_scale(beyond).strip("\n ()"), fontsize=style.SMALL)
    return Placed(ax, x, y, handles, colours=colours)


def _cells(factors: list[Axis], count: int) -> tuple[Rows, list[str]]:
    """Return each row's combination of some factors' levels, and the name of each combination."""
    if not factors:
        return np.zeros(count, dtype=int), [""]
    cells, groups = np.unique([axis.nearest() for axis in factors], axis=1, return_inverse=True)
    texts = [axis.texts for axis in factors]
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
