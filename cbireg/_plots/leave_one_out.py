"""The plot of how far each refit moves the coefficients."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbireg._core.constants import RIVAL_MOVE
from cbireg._core.types import Array
from cbireg._labels import coefficient_name
from cbireg._plots import style

_MOST_TERMS = 20
_NAME_WIDTH = 170  # A coefficient's name is broken into lines of this many points.
_NAMED_FROM = 1.0  # A refit is named only if it moves a coefficient by this many standard errors.
_EDGE = 1e30  # The infinite moves of an exact fit are drawn here.


def plot(moves: pd.DataFrame, noun: str, total: int, ax: Axes | None) -> Figure:
    """Draw a line of points per coefficient, and name the farthest on each side."""
    largest = moves.abs().max().fillna(0).to_numpy()
    shown = np.sort(np.argsort(-largest, kind="stable")[:_MOST_TERMS])
    figure, ax = style.axes(ax, (7.2, 1.6 + 0.42 * len(shown)))
    values = np.clip(moves.to_numpy()[:, shown], -_EDGE, _EDGE)
    for place, column in enumerate(values.T):
        _draw_term(ax, place, column, moves.index)
    reach = max(np.nanmax(np.abs(values), initial=0), 1.1 * RIVAL_MOVE)
    if reach > 3 * RIVAL_MOVE:
        style.compress(ax, "x", RIVAL_MOVE, -reach, reach, headroom=0.12)
    else:
        ax.set_xlim(-1.15 * reach, 1.15 * reach)
    ax.axvline(0, color=style.GUIDE, lw=0.8, zorder=0)
    for side in (-1, 1):
        ax.axvline(side * RIVAL_MOVE, color=style.GUIDE, ls="--", lw=0.8, zorder=0)
    terms = moves.columns[shown]
    names = [style.wrapped(coefficient_name(term), _NAME_WIDTH, 10) for term in terms]
    ax.set_yticks(range(len(shown)), names, **style.LITERAL)
    ax.set_ylim(len(shown) - 0.5, -0.7)
    ax.set_xlabel("Move, in the whole fit's standard errors")
    title = f"Refits without one {noun}"
    if len(moves) < total:
        title += f" ({len(moves):,} of {total:,})"
    if len(shown) < moves.shape[1]:
        title += f"\nThe {len(shown)} coefficients that move most"
    ax.set_title(title)
    style.settle(figure, [ax])
    return figure


def _draw_term(ax: Axes, place: int, moves: Array, labels: pd.Index) -> None:
    # Refits that jump often land on one value, so the points are spread across the line.
    heights = place + 0.3 * (np.arange(len(moves)) * 0.618 % 1 - 0.5)
    colours = np.where(np.abs(moves) > RIVAL_MOVE, style.PALETTE[0], style.ACTIVE)
    ax.scatter(moves, heights, s=14, c=colours, alpha=0.7, linewidths=0)
    for side in (-1, 1):
        outward = np.nan_to_num(side * moves)
        if outward[row := int(outward.argmax())] >= _NAMED_FROM:
            ax.annotate(
                style.short(labels[row]),
                (moves[row], heights[row]),
                xytext=(-3 * side, 4),
                textcoords="offset points",
                ha="right" if side > 0 else "left",  # toward the middle, so as to stay in the axes
                fontsize=style.SMALL,
                **style.LITERAL,
            )
