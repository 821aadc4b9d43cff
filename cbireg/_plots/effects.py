"""Plots of a fit along one variable of the data: a curve with its band, or means with intervals."""

from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cbireg._caller import warn_caller
from cbireg._core.types import Array, Mask
from cbireg._fit.fit import Fit
from cbireg._formula.transform import Transform
from cbireg._labels import Labels
from cbireg._plots import style
from cbireg._plots.marks import Marks, Placed
from cbireg._postfit.axis import Axis
from cbireg._postfit.cells import kind_of_mean
from cbireg._postfit.effect import Effect, is_logarithmic, with_curve_points, with_group_points
from cbireg._postfit.grid import Grid, describe_conditions
from cbireg.exceptions import FitWarning, OptionError

MOST_LINES = 12
_LEVEL_WIDTH = 0.6  # The groups of a level share this part of the space between two levels.
_LONGEST_CONDITIONS = 110  # This many characters leave a title within two lines.


def plot_effect(
    fit: Fit,
    grid: Grid,
    variable: str,
    by: str | None,
    *,
    response: int,
    alpha: float,
    residuals: bool,
    transform: Transform | None,
    label: Any,
    rename: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw the fit along a variable, with the others on the grid, and undo any ``transform``."""
    kept = ~fit.rejected
    if label is not None and not residuals:
        raise OptionError("label names rows, and residuals=False draws none.")
    if by is not None:
        grid = with_group_points(grid, by, kept)
        if by == variable or len(grid.axes[by].points) > MOST_LINES:
            raise OptionError(
                f"by must be another variable, of at most {MOST_LINES} levels. Choose some levels "
                f"of {by!r} with at=."
            )
    grid = grid.with_other_dummies_at_zero([variable, by or variable])
    is_log = is_logarithmic(grid, variable, kept)
    grid = with_curve_points(grid, variable, seen_rows(grid.axes[variable], kept, is_log), kept)
    effect = Effect.of(fit, grid, variable, by, response, alpha)
    y = effect.at_rows() + fit.residuals()[response] if residuals else np.full(len(kept), np.nan)
    name, heading = rename(fit.design.endog_names[response]), f"{fit.method} fit"
    if transform:
        if transform.power != 1:
            heading += f": {kind_of_mean(transform)}s, back-transformed from {name}"
        effect, y, name = effect.undone(transform), transform.undo(y), rename(transform.name)
        if transform.power < 0:  # A partial residual near the pole belongs at the edge.
            largest = np.abs(transform.undo(fit.design.endog[kept, response])).max()
            y = np.where(np.abs(y) > 2 * largest, np.copysign(np.inf, y), y)
    marks = Marks(fit, None, label, shown=~np.isnan(y), colour=style.PALETTE[0])
    figure, ax = style.axes(ax, (7.8, 4.6))
    placed = draw_effect(ax, effect, y, kept, alpha, rename, is_log=is_log)
    ax.set_ylabel(name, **style.LITERAL)
    conditions = held_at(grid, [variable, by or variable], rename)
    moved = conditions or (by is not None and not grid.axes[by].is_discrete)
    points = " Points are partial residuals." if moved and residuals else ""
    title(ax, heading, f"{conditions}{points} {placed.note}")
    for message in effect.warnings:
        warn_caller(FitWarning(message))
    return marks.finish(figure, [placed], ax)


def seen_rows(axis: Axis, kept: Mask, is_log: bool) -> Mask:
    """Mark the rows whose value of a number is not so wild as to be drawn at the edge."""
    if axis.is_discrete:
        return np.ones(len(kept), dtype=bool)
    return ~_view(axis.numbers, kept, is_log)[2]


def _view(x: Array, kept: Mask, is_log: bool, also: Any = ()) -> tuple[Array, Any, Mask]:
    """Return `style.view`, on a log scale or a plain one."""
    if not is_log:
        return style.view(x, kept, also)
    logs, limits, wild = style.view(np.log(x), kept, np.log(also))
    return np.where(wild, np.exp(logs), x), np.exp(limits), wild


def draw_effect(
    ax: Axes, effect: Effect, y: Array, kept: Mask, alpha: float, rename: Labels, *, is_log: bool
) -> Placed:
    """Draw each group's line and band, or its means and intervals, and place the rows at ``y``."""
    along, by, groups = effect.along, effect.by, effect.groups
    names = (
        ["fit"] if by is None else [f"{rename(by.name)}: {rename.level(text)}" for text in by.texts]
    )
    looks = [{"color": style.INK}] if by is None else style.line_looks(len(names))
    level, handles, heights = f"{100 * (1 - alpha):g}%", list[Artist](), []
    for group, (name, look) in enumerate(zip(names, looks, strict=True)):
        means, limits = effect.means[group], effect.limits[:, group]
        if np.isnan(means).all():
            name += " (not estimable)"
        if along.is_discrete:
            name = name if by else f"mean, {level} interval"
            handles.append(draw_means(ax, along, means, limits, group, len(names), name, look))
        else:
            # A line stays where its group has rows, unless the user has asked for a range.
            own = (groups == group) & (by is None or by.is_discrete)
            drawn = _within(along, kept & own if (kept & own).any() else kept)
            means, limits = means[drawn], limits[:, drawn]
            x = along.points[drawn] + origin(along)
            handles.append(draw_curve(ax, x, means, limits, name, look))
        heights += [means, *limits]
    if not along.is_discrete:
        handles.append(band_key(level))
    placed = place_rows(ax, along, y, kept, np.concatenate(heights), rename, is_log=is_log)
    x, notes = placed.x, [placed.note]
    if along.is_discrete and by is not None:
        x = along.nearest() + _offsets(len(names))[groups] + (x - along.nearest()) / len(names)
        notes.append(f"Bars are {level} intervals.")
    if along.is_discrete and np.isnan(effect.means).any():
        notes.append("A mean that is not drawn is not estimable.")
    colours = None if by is None else style.row_colours(looks, groups)
    return replace(placed, x=x, handles=handles, colours=colours, note=" ".join(notes))


def origin(along: Axis) -> float:
    """Return where a variable's 0 is drawn.

    Our dates count from 1970 in UTC, and matplotlib's from its ``date.epoch``.
    """
    return float(date2num(pd.Timestamp("1970-01-01"))) if along.is_date else 0.0


def _zone(along: Axis) -> tzinfo | None:
    """Return the time zone of a date, if it has one."""
    return getattr(along.labels, "tz", None)


def _within(along: Axis, rows: Mask) -> Mask:
    """Mark the points of a curve that lie in the range of some rows."""
    values = along.numbers[rows]
    if along.is_given or not np.nanmin(values) < np.nanmax(values):
        values = along.points if along.is_given else along.numbers
    return np.asarray((np.nanmin(values) <= along.points) & (along.points <= np.nanmax(values)))


def draw_curve(
    ax: Axes, x: Array, means: Array, limits: Array | None, name: str, look: dict[str, Any]
) -> Artist:
    """Draw a line, with a band if there are limits, and return it for the legend."""
    if limits is not None:
        ax.fill_between(x, *_finite(limits), color=look["color"], alpha=0.13, lw=0)
    return ax.plot(x, means, zorder=4, label=name, **{"lw": 1.5, **look})[0]


def _finite(limits: Array) -> tuple[Array, Array]:
    """Bring in a limit at infinity, as a reciprocal can have, so that it is drawn to the edge."""
    far = 1e3 * np.abs(limits[np.isfinite(limits)]).max(initial=0)
    return limits[0].clip(-far, far), limits[1].clip(-far, far)


def band_key(level: str) -> Artist:
    """Return the legend's entry for the bands."""
    return Patch(color=style.INK, alpha=0.13, lw=0, label=f"{level} band")


def _offsets(count: int) -> Array:
    """Return how far from its level each of so many groups stands."""
    return (np.arange(count) - (count - 1) / 2) * _LEVEL_WIDTH / count


def draw_means(
    ax: Axes,
    along: Axis,
    means: Array,
    limits: Array | None,
    group: int,
    count: int,
    name: str,
    look: dict[str, Any],
) -> Artist:
    """Draw one of ``count`` groups' means with their intervals, and return them for the legend."""
    x, colour = np.arange(len(along.points)) + _offsets(count)[group], look["color"]
    if limits is not None:
        ax.vlines(x, *_finite(limits), color=colour, lw=1.8, zorder=4)
    # A lone mean is a diamond, as a dark dot is a row of low weight.
    marker = style.MARKERS[group % len(style.MARKERS)] if count > 1 else "D"
    # Lines join the means of a group only to set it apart from the others.
    joined = look | {"lw": 1.0} if count > 1 else {"color": colour, "ls": ""}
    return ax.plot(x, means, marker=marker, ms=7, mec="white", zorder=5, label=name, **joined)[0]


def place_rows(
    ax: Axes, along: Axis, y: Array, kept: Mask, heights: Array, rename: Labels, *, is_log: bool
) -> Placed:
    """Set the axes around the rows and some other ``heights``, and return where the rows go."""
    hidden, heights = np.isnan(y), heights[np.isfinite(heights)]
    if along.is_discrete:
        x, wild = along.nearest() + style.jitter(len(y), _LEVEL_WIDTH / 2), np.zeros(len(y), bool)
        style.label_levels(ax, list(map(rename.level, along.texts)))
    else:
        x = np.where(hidden, np.nan, along.numbers + origin(along))
        x, limits, wild = _view(x, kept, is_log, _ends(along, kept))
        ax.set(xscale="log" if is_log else "linear", xlim=limits)
        if is_log:
            style.plain_log_ticks(ax)
        if along.is_date:
            style.date_ticks(ax, _zone(along))
    y, y_limits, beyond = style.view(
        y, kept, [heights.min(), heights.max()] if len(heights) else ()
    )
    ax.set_ylim(y_limits)
    unit = " (days)" if along.clock and not (along.is_date or along.is_discrete) else ""
    ax.set_xlabel(rename(along.name) + unit, **style.LITERAL)
    beyond = (wild | beyond) & ~hidden
    return Placed(ax, x, y, note=off_scale_note(beyond), beyond=beyond)


def off_scale_note(beyond: Mask) -> str:
    """Return the sentence on the rows that are too wild to be drawn in their place."""
    return f"{np.count_nonzero(beyond):,} off scale, at the edge." if beyond.any() else ""


def _ends(along: Axis, kept: Mask) -> list[float]:
    """Return the ends of the range that a curve is drawn over."""
    points = along.points[_within(along, kept)] + origin(along)
    return [*points[:1], *points[-1:]]


def held_at(grid: Grid, fixed: list[str], rename: Labels) -> str:
    """Say where the other variables are held, and do so briefly if there are many."""
    text = describe_conditions(grid.conditions(fixed), rename)
    return text if len(text) <= _LONGEST_CONDITIONS else held_briefly(grid, fixed, rename)


def held_briefly(grid: Grid, fixed: list[str], rename: Labels) -> str:
    """List the values that the user chose, and give the rule for the other variables."""
    conditions = grid.conditions(fixed)
    chosen = [each for each in conditions if grid.axes[each[0]].is_given]
    kinds = {kind for name, _, kind in conditions if not grid.axes[name].is_given}
    rules = {"mean": "numbers are at their means", "over": "factors are averaged equally"}
    rule = ", and ".join(words for kind, words in rules.items() if kind in kinds)
    return f"{describe_conditions(chosen, rename)} {f'Other {rule}.' if rule else ''}".strip()


def title(ax: Axes, heading: str, small_print: str) -> None:
    """Give a plot a title that goes on to say at what values it holds."""
    text = ". ".join(filter(None, [heading, " ".join(small_print.split())]))
    text = style.wrapped(text, style.size_in_points(ax)[0], style.SMALL_TITLE)
    ax.set_title(text, loc="left", fontsize=style.SMALL_TITLE, **style.LITERAL)
