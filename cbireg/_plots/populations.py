"""The rows of each population, with its line."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbireg._core.types import Rows
from cbireg._explain.picture import Picture
from cbireg._plots import style
from cbireg._text import counted, percent

_REACH = 0.5  # An outlier beyond this many times the populations' range is drawn at the edge.
_MOST_POINTS = 20_000


def plot(picture: Picture, labels: Rows, shares: pd.Series, ax: Axes | None) -> Figure:
    """Draw the picture. ``labels`` has each row's population, or 0."""
    figure, ax = style.axes(ax, (7.8, 4.6))
    x, x_limits, wild_x = style.view(picture.x, labels > 0, reach=_REACH)
    y, y_limits, wild_y = style.view(picture.y, labels > 0, reach=_REACH)
    shown = np.random.default_rng(0).random(len(x)) < _MOST_POINTS / len(x)
    size = float(np.clip(400 / np.sqrt(shown.sum()), 3, 22))
    handles: list[Artist] = []
    for j, (look, ends) in enumerate(
        zip(style.line_looks(len(shares)), picture.lines, strict=True)
    ):
        rows, name = shown & (labels == j + 1), f"population {j + 1} ({percent(shares.iloc[j])})"
        ax.scatter(x[rows], y[rows], size, look["color"], marker=style.MARKERS[j], alpha=0.45, lw=0)
        handles += ax.plot(*ends, lw=2, label=name, **look)
    if (rows := labels == 0).any():
        name = f"in none ({counted(int(rows.sum()), 'row')})"
        rows &= shown
        handles.append(
            ax.scatter(x[rows], y[rows], size, style.DARK, marker="x", lw=0.8, label=name)
        )
    ax.set(xlim=x_limits, ylim=y_limits)
    ax.set_xlabel(picture.x_name, **style.LITERAL)
    ax.set_ylabel(picture.y_name, **style.LITERAL)
    ax.set_title(counted(len(shares), "population") + style.off_scale(wild_x | wild_y))
    style.legend(ax, handles)
    style.settle(figure, [ax])
    return figure
