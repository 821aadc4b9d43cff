"""The two ends of a column, measured so that columns of any unit and shape can be compared.

Only distinct values are measured, since heaps of rounded values would make any tail look short.
"""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array, Rows
from cbireg._values.codes import code_chances

_FARTHEST = 1e12  # An excess is cut here, so that no density underflows.


@dataclass(frozen=True)
class Tail:
    """The m outermost distinct values at one end of a column, from that end inward.

    A value's excess is its distance beyond the next value inside the tail, in units of the span of
    the m values after that. In an exponential tail, the mean excess is then about 1.4.
    """

    values: Array
    counts: Rows  # of the rows that have each value, and the next few
    excess: Array
    proposed: int  # how many of the first values may be wrong
    chances: list[float]  # the `code_chances` of the first values
    usual_count: float  # the median count of the values just inside the tail
    cell: float  # the chance that a tail of density 1 gives one exact value, times m
    widening: float  # how much more thinly the values lie here than in the middle of the column
    rows: int


def find_tails(ranked: Array, *, strays: bool) -> list[Tail]:
    """Return those of a sorted column's two tails that may hold a code, or if asked a stray."""
    n, is_new = len(ranked), ranked[1:] != ranked[:-1]
    if (size := np.count_nonzero(is_new) + 1) < 3:
        return []
    # Distinct value k has the rows from bounds[k] up to bounds[k + 1].
    bounds = np.flatnonzero(np.concatenate([[True], is_new, [True]]))
    values, median = ranked[bounds[:-1]] if size < n else ranked, float(ranked[n // 2])
    # In a column of few values, such as years, strays can outnumber the true ones. So the body of
    # the column is found by its rows, and a tail is measured against that.
    trimmed = int(constants.BODY_TRIM * n)
    low, high = (bounds.searchsorted([trimmed, n - 1 - trimmed], "right") - 1).tolist()
    if low == high:
        low, high = 0, size - 1
    ends = (
        _tail(values, bounds, (low, high), median, strays),
        _tail(values[::-1], bounds[::-1], (size - 1 - high, size - 1 - low), median, strays),
    )
    return [tail for tail in ends if tail is not None]


def _tail(
    inward: Array, bounds: Rows, body: tuple[int, int], median: float, strays: bool
) -> Tail | None:
    """Measure the end at which the distinct values begin. ``body`` has its first and last place."""
    (first, last), size = body, len(inward)
    usual = min(max(int(constants.TAIL_SHARE * size), constants.FEWEST_TAIL_VALUES), size // 2)
    m = max(min(max(usual, first), last - 1), 1)
    inner = max(min(m, last - m), 1)
    # A value that is ten times too small is never far from the others, except on a log scale.
    scaled = np.log if 0 < inward[0] < inward[1] else np.asarray
    near = scaled(inward[: m + inner + 1])
    span, own_step = abs(near[m] - near[-1]) * m / inner, abs(inward[m] - inward[m + inner]) / inner
    is_repeated = abs(bounds[1] - bounds[0]) > 1
    least = constants.NEAREST_STRAY if is_repeated else constants.STRAY_EXCESS
    chances = code_chances(inward, own_step, median)[:m]
    if not (chances or (strays and abs(near[0] - near[m]) > least * span)):
        return None

    excess = np.minimum(np.abs(near[:m] - near[m]) / span, _FARTHEST)
    far = int(np.count_nonzero(excess > constants.NEAREST_STRAY)) if strays else 0
    edges = bounds[: m + inner + 2]
    counts = np.abs(edges[1:] - edges[:-1])
    step = max(np.abs(near[1:] - near[:-1]).min(), span / m / 4)
    central = min(m, last - first)
    middle = (first + last - central) // 2
    spacing = abs(inward[middle + central] - inward[middle]) / central
    # Whole numbers cannot lie closer than 1, so a long tail of counts shows only in its skew.
    skew = abs(inward[m] - median) / (abs(median - inward[last]) + spacing)
    return Tail(
        values=inward[:m],
        counts=counts,
        excess=excess,
        proposed=max(far, len(chances)),
        chances=chances,
        usual_count=float(np.sort(counts[m:])[(inner + 1) // 2]),
        cell=step * m / span,
        widening=max(own_step / spacing, min(skew, constants.MOST_SKEW)),
        rows=int(max(bounds[0], bounds[-1])),
    )
