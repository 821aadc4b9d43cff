"""How well a fit describes some rows, and what those rows can say against a remote group."""

import numpy as np
from scipy import special

from cbireg._core import constants
from cbireg._core.linalg import has_three_values, leverages
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.scale import FLOOR
from cbireg._core.types import Array, Mask


def misfit(sizes: Array, scales: Array, free_rows: int) -> Array:
    """Return minus the log likelihood of each fit's scaled residuals, as errors and outliers.

    The outliers have a centre and spread of their own, so rows that are rejected together cost
    less than scattered ones. That settles a level in which the bad rows are the majority.
    """
    sizes = np.clip(sizes, -constants.FARTHEST, constants.FARTHEST)
    rejected = np.abs(sizes) >= BISQUARE_TUNING
    counts = rejected.sum(axis=1, keepdims=True)

    def median(values: Array) -> Array:
        ranked = np.sort(np.where(rejected, values, 2 * constants.FARTHEST))
        return np.take_along_axis(ranked, counts // 2, axis=1)

    offsets = np.abs(sizes - median(sizes))
    least, by_chance = constants.OUTLIER_SPREAD
    spread = np.maximum(median(offsets), least + by_chance / np.maximum(counts, 1))
    outliers = spread / np.pi / (spread * spread + offsets * offsets)
    df, share = constants.ERROR_DF, counts / sizes.shape[1]
    errors = (1 + sizes * sizes / df) ** (-(df + 1) / 2) / (np.sqrt(df) * special.beta(0.5, df / 2))
    likelihood = np.log((1 - share) * errors + share * outliers).sum(axis=1)
    return free_rows * np.log(scales) - likelihood


def free_rows(response: Array, p: int) -> int:
    """Count the rows that bear on the scale.

    Any fit can pass through p rows, and a flat one through all that share a floor or a ceiling.
    """
    ranked = np.sort(response)
    ends = np.flatnonzero(ranked[1:] - ranked[:-1] > 1e-15 * np.abs(ranked[1:]))
    most_tied = int(np.diff(np.concatenate([[-1], ends, [len(ranked) - 1]])).max())
    return max(len(ranked) - max(p, most_tied), 1)


def contradicts(sizes: Array, change: Array, needed: float, lost: float) -> bool:
    """Tell whether some rows' (q, m) scaled residuals follow a rival's change in fitted values.

    Both are clipped and the statistic supplies its own variance, so that neither a few rows
    nor unequal variances can make the case. ``needed`` is in standard errors, and is raised if
    the rival has ``lost`` a large share of the rows.
    """
    change = change - change.mean(axis=1, keepdims=True)
    reach = constants.EVIDENCE_CLIP * np.sqrt(np.mean(change * change, axis=1, keepdims=True))
    change, scores = np.clip(change, -reach, reach), np.clip(sizes, -1, 1)
    terms = (scores - scores.mean(axis=1, keepdims=True)) * (
        change - change.mean(axis=1, keepdims=True)
    )
    statistics = terms.sum(axis=1) / np.sqrt(np.vecdot(terms, terms) + 1e-300)
    most = constants.SURE_CORRELATION * np.sqrt(sizes.shape[1])
    needed = min(max(needed, most * (max(lost, 0) / constants.LARGE_GROUP) ** 2), most)
    # As rare for the responses together as ``needed`` is for one.
    tail = special.erfc(needed / np.sqrt(2))
    cutoff = special.chdtri(len(sizes), tail) if tail else needed**2 + len(sizes)
    return bool(np.square(np.maximum(statistics, 0)).sum() > cutoff)


def is_treatment(problem: Problem, rest: Mask) -> bool:
    """Tell whether a large group holds the only third value of some regressors.

    Two values fix a slope but cannot show that it goes on, so the rest cannot check such a group.
    A code in a 0/1 column looks alike, but is in few rows and one column.
    """
    share = 1 - rest.mean()
    if 2 * share <= constants.TREATMENT_SHARE:
        return False
    columns = np.hstack([problem.z, problem.d])
    reduced = has_three_values(columns) & ~has_three_values(columns[rest])
    return bool(share * reduced.sum() > constants.TREATMENT_SHARE)


def looks_coded(problem: Problem, rest: Mask) -> bool:
    """Tell whether the other rows repeat one value beyond the rest's range, with ordinary y.

    A dose that far out would show in the response, unless the regressor had no effect at all.
    """
    if np.count_nonzero(~rest) < 2:
        return False
    columns, y = np.hstack([problem.z, problem.d]), problem.unweigh(problem.y[0])
    group, others = np.sort(columns[~rest], axis=0), columns[rest]
    # The value is in the whole middle half, so a few sound rows may have come along.
    value, also = group[len(group) // 4], group[-1 - len(group) // 4]
    coded = (value == also) & ((value > others.max(axis=0)) | (value < others.min(axis=0)))
    low, high = np.quantile(y[rest], [0.1, 0.9])
    return bool(coded.any() and low < np.median(y[~rest]) < high)


def within_range(x: Array, known: Array) -> Mask:
    """Mark the rows of ``x`` that are no more remote than some row of the regressors ``known``."""
    everything = np.ones(len(known))
    return leverages(known, everything, x) <= leverages(known, everything).max() * (1 + 1e-9)


def credible_rows(x: Array, y: Array, ordinary: Mask) -> Mask:
    """Mark all rows but those with a code in x: a value far beyond the next, and y not so.

    Even if the other rows cannot fix the slope, a true value so far out would show in y.
    """
    lengths = np.abs(x).max(axis=1)
    tail = np.sort(lengths[lengths >= lengths[ordinary].max()])
    edges = tail[:-1][tail[1:] > constants.WILD * tail[:-1]]
    if not len(edges):
        return np.ones(len(x), dtype=bool)
    heights = np.abs(y).max(axis=0)
    excuse = np.clip(heights / max(heights[ordinary].max(), FLOOR), 1, constants.WILD)
    return lengths <= constants.WILD * edges[0] * excuse
