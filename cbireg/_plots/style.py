"""Colours, axes and scales that the plots share."""

import re
from collections.abc import Sequence
from datetime import date, tzinfo
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from cbireg._core.types import Array, Mask, Rows
from cbireg._plots.notebook import show_once
from cbireg._text import label

# The rows that are kept are drawn in these greys.
MAIN, ACTIVE, DARK = "#ADADAD", "#777777", "#444444"
INK, GUIDE = "#222222", "#666666"
# Okabe and Ito's colours, then some of Paul Tol's: both are safe for colour-blind readers.
PALETTE = ("#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#332288")
OTHER = "#882255"  # This colour is for the rejected rows whose cluster has none of its own.
# The lines of levels or of methods. Their dashes and markers tell them apart in grey print too.
_LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#332288", "#56B4E9")
_DASHES: tuple[Any, ...] = ("-", (0, (5, 2)), (0, (1, 1.3)), (0, (6, 1.5, 1, 1.5)))
MARKERS = "osD^v"
SMALL, SMALL_TITLE = 8, 9
BACKING = {"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.5}  # for a text among the points
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_IN_FULL = "{x:,.10g}"
_LONGEST_LABEL, _LEGEND_WIDTH = 20, 150  # in characters, and in points
# Ticks are labelled before the layout, and can count on this share of their room at that time.
_SURE_ROOM = 0.8
_OVERHANG = 15  # A name may be this many points longer than its axis.
_MOST_COLOURS = 6
# A cluster gets a colour only with this many rows, and this share of the rows that could have one.
_FEWEST_COLOURED, _LEAST_SHARE = 3, 0.1
# An outlier beyond this many times the range of the rows kept is drawn at the edge.
_MOST_VIEW = 12


def axes(ax: Axes | None, size: tuple[float, float] = (7.2, 4.2)) -> tuple[Figure, Axes]:
    """Return the axes to draw on, new ones by default, and their figure."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    figure = ax.figure.figure
    show_once(figure)
    return figure, ax


def axes_grid(count: int, most_across: int) -> tuple[Figure, list[Axes]]:
    """Return a new figure with so many plots, and room for a legend."""
    across = min(count, most_across)
    lines = -(-count // across)
    figure = plt.figure(figsize=(3.8 * across + 1.6, 3.3 * lines), layout="constrained")
    return figure, [axes(figure.add_subplot(lines, across, k + 1))[1] for k in range(count)]


def size_in_points(ax: Axes) -> Array:
    """Return the width and height of the axes."""
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def text_width(text: str, size: float = SMALL) -> float:
    """Return the width in points of a text's longest line, with a margin for coarse screens."""
    font = FontProperties(size=size)
    measure = text_to_path.get_text_width_height_descent
    return 1.05 * max(float(measure(line, font, ismath=False)[0]) for line in text.split("\n"))


def wrapped(text: str, room: float, size: float = SMALL) -> str:
    """Break a text into lines of at most ``room`` points, between words or the parts of a name."""
    if text_width(text, size) <= room:
        return text
    lines = [""]
    pieces = []
    for word in re.split(r"(?<=\s)", text):
        fits = text_width(word.rstrip(), size) <= room
        pieces += [word] if fits else re.split(r"(?<=[_:])|(?=\[)", word)
    for piece in pieces:
        too_long = text_width((lines[-1] + piece).rstrip(), size) > room
        if lines[-1] and (too_long or lines[-1].endswith("\n")):
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def coloured_clusters(labels: Rows, activated: Mask | None) -> dict[int, str]:
    """Give a colour to each of the largest minor clusters that were not activated."""
    sizes = np.bincount(labels)
    ranked = 1 + np.argsort(-sizes[1:], kind="stable")
    chosen = ranked if activated is None else ranked[~activated[ranked]]
    chosen = chosen[sizes[chosen] >= max(_FEWEST_COLOURED, _LEAST_SHARE * sizes[chosen].sum())]
    return dict(zip(chosen[:_MOST_COLOURS].tolist(), PALETTE, strict=False))


def other_colour(coloured: dict[int, str]) -> str:
    """Return the colour that is shared by the clusters without one of their own."""
    return OTHER if coloured else PALETTE[0]


def cluster_colours(labels: Rows, activated: Mask | None) -> list[str]:
    """Return each cluster's colour."""
    coloured = coloured_clusters(labels, activated)
    other = other_colour(coloured)
    return [MAIN] + [
        coloured.get(cluster, ACTIVE if activated is not None and activated[cluster] else other)
        for cluster in range(1, labels.max() + 1)
    ]


def line_looks(count: int) -> list[dict[str, Any]]:
    """Return the colour and dashes of each of so many lines."""
    return [
        {"color": _LINE_COLOURS[at % len(_LINE_COLOURS)], "ls": _DASHES[at % len(_DASHES)]}
        for at in range(count)
    ]


def row_colours(looks: list[dict[str, Any]], groups: Rows) -> Array:
    """Return each row's colour, as RGBA, from that of its line."""
    return np.asarray(to_rgba_array([look["color"] for look in looks])[groups])


def jitter(count: int, width: float) -> Array:
    """Return fixed random offsets that part the rows of one level."""
    return width * (np.random.default_rng(0).random(count) - 0.5)


def view(
    values: Array, kept: Mask, also: Any = (), reach: float = _MOST_VIEW
) -> tuple[Array, tuple[float, float], Mask]:
    """Return the values as drawn, the axis limits, and which wild values are at the edge."""
    known = ~np.isnan(values)  # a row without a value is not drawn
    finite = np.isfinite(values)
    inner = values[kept & finite] if (kept & finite).any() else np.append(values[finite], also)
    low, high = inner.min(), inner.max()
    reach *= high - low or np.median(np.abs(values - low)[known & (values != low)].tolist() or 1)
    wild = known & ~((low - reach <= values) & (values <= high + reach))
    seen = np.append(values[known & ~(wild | kept)], [low, high, *also])
    low, high = seen.min(), seen.max()
    margin = 0.06 * ((high - low) or abs(high) or 1)
    if wild.any():
        values, margin = np.clip(values, low - margin, high + margin), 1.4 * margin
    return values, (float(low - margin), float(high + margin)), wild


def off_scale(wild: Mask) -> str:
    """Return a title's note on the rows that `view` moved."""
    return f"\n({np.count_nonzero(wild):,} off scale, at the edge)" if wild.any() else ""


def legend(ax: Axes, handles: Sequence[Artist]) -> None:
    """Put a legend to the right of the axes, where it hides nothing."""
    box = ax.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=SMALL,
        handletextpad=0.4,
        handlelength=2.4,
        borderaxespad=0.3,
    )
    for text in box.get_texts():
        text.update(LITERAL | {"text": wrapped(text.get_text(), _LEGEND_WIDTH)})


def short(value: Any, most: int = _LONGEST_LABEL) -> str:
    """Return a label of about ``most`` characters at most, without its middle if need be."""
    text = label(value)
    if len(text) <= most or isinstance(value, date):  # Every part of a date tells.
        return text
    # What tells long labels apart is usually their longest number, or else their last word.
    numbers = [*re.finditer(r"\d([\d.,:/-]*\d)?", text)][::-1]
    last_word = re.search(r"(?<=\s)\S+$", text)
    telling = max(numbers, key=lambda number: len(number.group()), default=last_word)
    start = telling.start() if telling else len(text) - most // 2
    if start < most // 2:
        return f"{text[: most - 1]}…"
    tail = (telling.group() if telling else text[start:])[-(2 * most // 3) :]
    head = text[: min(start, most - len(tail) - 1)]
    if (whole_words := head.rpartition(" ")[0]) and text[len(head)] != " ":
        head = whole_words
    return f"{head.rstrip(' ,')}…{tail}{'' if text.endswith(tail) else '…'}"


def short_labels(values: Any) -> list[str]:
    """Shorten some labels, but not so far that two of them become the same."""
    distinct = len({label(value) for value in values})
    for most in range(_LONGEST_LABEL, 3 * _LONGEST_LABEL + 1, 5):
        texts = [short(value, most) for value in values]
        if len(set(texts)) == distinct:
            break
    return texts


def label_rows(ax: Axes, index: pd.Index) -> None:
    """Put row labels along x: all of them if they fit, and otherwise evenly spaced ones."""
    count, width = len(index), size_in_points(ax)[0]
    if count * (SMALL - 2) <= width:
        _label_all(ax, short_labels(index))
        return
    # Rows numbered from 1 get their ticks one place earlier, so that the labels are round.
    shifted = index.dtype.kind in "iu" and label(index[0]) == "1"
    for most in range(8, 0, -1):
        locator = MaxNLocator(most, integer=True, steps=[1, 2, 5, 10])
        ticks = np.array(locator.tick_values(0, count), int)
        chosen = np.unique(np.clip(ticks[ticks < count + shifted] - shifted, 0, None))
        texts = short_labels(index[chosen])
        if max(map(text_width, texts)) < _SURE_ROOM * width * (ticks[1] - ticks[0]) / count:
            break
    ax.set_xticks(chosen, texts, fontsize=SMALL, **LITERAL)


def _label_all(ax: Axes, texts: list[str]) -> None:
    """Put a label at each of 0, 1, 2 and so on, and turn them upright if they would touch."""
    room = size_in_points(ax)[0] / len(texts)
    crowded = max(map(text_width, texts)) > _SURE_ROOM * room
    size = min(SMALL, room - 0.3)
    ax.set_xticks(range(len(texts)), texts, rotation=90 * crowded, fontsize=size, **LITERAL)


def label_levels(ax: Axes, texts: list[str]) -> None:
    """Put a factor's levels along x, at 0, 1, 2 and so on, and whole if a few lines hold them."""
    ax.set_xlim(-0.6, len(texts) - 0.4)
    room = _SURE_ROOM * size_in_points(ax)[0] / len(texts)
    for size in (10, SMALL, SMALL - 1) if room > SMALL else ():
        lines = [wrapped(text, room, size) for text in texts]
        if all(text_width(text, size) <= room and text.count("\n") < 3 for text in lines):
            ax.set_xticks(range(len(texts)), lines, fontsize=size, **LITERAL)
            return
    label_rows(ax, pd.Index(texts))


def settle(figure: Figure, cells: Sequence[Axes]) -> None:
    """Lay a figure out, and fit the numbers and names along some of its axes to their room."""
    for axis in (axis for ax in cells for axis in (ax.xaxis, ax.yaxis)):
        # Amounts such as prices are written in full, and not as multiples of a 1e6 in the corner.
        is_large = 1e4 < np.abs(axis.get_view_interval()).max() < 1e9
        if is_large and isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(_IN_FULL)
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    # A layout is slow, so it is repeated only if the first has led to a change.
    if sum(_wrap_names(ax) + _thin_ticks(ax) for ax in cells) and engine is not None:
        engine.execute(figure)


def _wrap_names(ax: Axes) -> bool:
    """Break a title or an axis's name that is too long for the axes, and say if any was."""
    (width, height), changed = size_in_points(ax), False
    for text, room in ((ax.title, width), (ax.xaxis.label, width), (ax.yaxis.label, height)):
        lines = wrapped(text.get_text(), room + _OVERHANG, float(text.get_fontsize()))
        changed |= lines != text.get_text()
        text.set_text(lines)
    return changed


def _thin_ticks(ax: Axes) -> bool:
    """Ask for fewer numbers along x until they stand apart, and say if they did not at first.

    Matplotlib spaces its ticks as if every number were short.
    """
    locator, scale = ax.xaxis.get_major_locator(), size_in_points(ax)[0] / np.ptp(ax.get_xlim())
    if not isinstance(locator, MaxNLocator):
        return False
    count = len(locator())
    for most in range(count - 2, 0, -1):
        texts = ax.get_xticklabels()
        size = float(texts[0].get_fontsize())
        widest = max(text_width(text.get_text(), size) for text in texts)
        if widest + size / 2 < scale * np.diff(locator())[0]:
            break
        locator.set_params(nbins=most)
    return len(locator()) < count


def plain_log_ticks(ax: Axes) -> None:
    """Write the ticks of a logarithmic x axis as 0.1 and 10, and not as powers."""
    ax.xaxis.set_major_formatter(_IN_FULL)


def date_ticks(ax: Axes, zone: tzinfo | None) -> None:
    """Write the ticks of an x axis of matplotlib's day numbers as dates in a time zone."""
    locator = AutoDateLocator(zone, minticks=3, maxticks=7)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, zone))


def compress(
    ax: Axes, which: Literal["x", "y"], knee: float, low: float, high: float, headroom: float = 0.06
) -> None:
    """Scale an axis linearly up to ``knee``, and past it so slowly that 1e30 still fits."""

    def forward(values: Array) -> Array:
        places = np.array(values, dtype=float, ndmin=1) / knee
        far = np.abs(places) > 1
        places[far] = np.copysign(1 + np.log1p(np.log(np.abs(places[far]))), places[far])
        return places.reshape(np.shape(values))

    def backward(places: Array) -> Array:
        size = np.abs(places)
        beyond = np.exp(np.expm1(np.clip(size - 1, 0, 6.4)))
        return np.sign(places) * knee * np.minimum(size, 1) * beyond

    ends = forward(np.array([low, high]))
    span = ends[1] - ends[0]
    ticks = [0.0]
    room = np.clip(text_width(f"{2 * high:,.0f}", 10) + 8, 25, 48)  # for the longest number
    most_ticks = 11 if which == "y" else size_in_points(ax)[0] / room
    top = max(abs(low), abs(high), knee)
    powers = np.arange(np.floor(np.log10(knee / 4)), np.ceil(np.log10(top)) + 1)
    for tick in [
        m * 10**k for k in powers for m in ((1, 2, 5) if abs(k) < 5 or 10**k < 100 * knee else (1,))
    ]:
        if forward(tick) - forward(np.array(ticks[-1])) > span / most_ticks:
            ticks.append(float(tick))
    limits = backward(ends + span * np.array([-0.12 if low else -0.02, headroom]))
    shown = [t for t in np.union1d(ticks, np.negative(ticks)) if limits[0] <= t <= limits[1]]
    for limit, nearest in zip(limits, (shown[0], shown[-1]), strict=True):
        unit = 10 ** np.floor(np.log10(abs(limit)))
        outermost = np.trunc(limit / unit) * unit  # so that the farthest point can be read off
        if abs(forward(outermost) - forward(nearest)) > span / most_ticks:
            shown.append(outermost)
    getattr(ax, f"set_{which}scale")("function", functions=(forward, backward))
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_ticks(np.sort(shown) + 0.0)  # Adding 0 turns -0 into 0.
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_locator(NullLocator())
    getattr(ax, f"set_{which}lim")(*limits)
