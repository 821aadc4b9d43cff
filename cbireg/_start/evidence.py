"""The statistics by which the start compares fits, and weighs a remote group."""

import numpy as np
from scipy import special

from cbireg._core import constants
from cbireg._core.cases import median
from cbireg._core.irls import Fits
from cbireg._core.linalg import has_three_values, leverages
from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, HUBER_TUNING
from cbireg._core.scale import FLOOR, rough_s_scale
from cbireg._core.types import Array, Mask


def scores(problem: Problem, fits: Fits, rows: Mask | slice = slice(None)) -> Array:
    """Score each fit on m of the rows. The lowest is best.

    With u the residuals over the fit's scale sigma, and s the share of them that it rejects::

        free_rows * log(sigma) - log_likelihood(u) + 12 m s⁴ + 3 log(S-scale)

    The first two terms are a negative log likelihood. The others guard against a narrow fit to
    part of the rows; see `constants.REJECTION_COST` and `constants.S_SCALE_ROWS`.
    """
    scaled, scales = fits.scaled[:, rows], fits.scale[:, 0]
    rejected = (np.abs(scaled) >= BISQUARE_TUNING).mean(axis=1)
    return (
        free_rows(problem.unweigh(problem.y[0])[rows], problem.p) * np.log(scales)
        - log_likelihood(scaled)
        + constants.REJECTION_COST * scaled.shape[1] * rejected**4
        + constants.S_SCALE_ROWS * np.log(scales * rough_s_scale(scaled, problem.p))
    )


def log_likelihood(scaled: Array) -> Array:
    """Return sum log((1 - e) t8(u) + e Cauchy(u)) for each row of scaled residuals u.

    e is the share beyond 3.5, whose median and median deviation the Cauchy takes. So rows that are
    rejected together cost less than scattered ones, which settles a level that is mostly bad.
    """
    scaled = scaled.clip(-constants.FARTHEST, constants.FARTHEST)
    outlying = np.abs(scaled) >= constants.OUTLYING
    counts = outlying.sum(axis=1, keepdims=True)

    def outliers_median(values: Array) -> Array:
        ranked = np.sort(np.where(outlying, values, 2 * constants.FARTHEST))
        return ranked[np.arange(len(ranked))[:, None], counts // 2]

    offsets = np.abs(scaled - outliers_median(scaled))
    least, by_chance = constants.OUTLIER_SPREAD
    spread = np.maximum(outliers_median(offsets), least + by_chance / np.maximum(counts, 1))
    outliers = spread / np.pi / (spread * spread + offsets * offsets)
    df, share = constants.ERROR_DF, counts / scaled.shape[1]
    errors = (1 + scaled**2 / df) ** (-(df + 1) / 2) / (np.sqrt(df) * special.beta(0.5, df / 2))
    return np.log((1 - share) * errors + share * outliers).sum(axis=1)


def free_rows(response: Array, p: int) -> int:
    """Count the rows that bear on the scale.

    Any fit can pass through p rows, and a flat one through all that share a floor or a ceiling.
    """
    ranked = np.sort(response)
    ends = np.flatnonzero(ranked[1:] - ranked[:-1] > 1e-15 * np.abs(ranked[1:]))
    most_tied = int(np.diff(np.concatenate([[-1], ends, [len(ranked) - 1]])).max())
    return max(len(ranked) - max(p, most_tied), 1)


def trend_statistic(scaled: Array, change: Array, p: int) -> Array:
    """Return z for the slope of m scaled residuals on a change in fitted values (last axis).

    With c the change and q the residuals about their median clipped at 1.345, both centred, and
    e what c leaves of q::

        z = sum(q c) / sqrt((sum(q² c²) + sum(c²) sum(e²) / (m - p)) / 2)

    That is the mean of the sandwich variance and the usual one. So z stays below sqrt(2k) where
    k rows carry the change, and neither a few rows nor unequal variances can make it large.
    """
    c = change - change.mean(axis=-1, keepdims=True)
    q = np.clip(scaled - median(scaled)[..., None], -HUBER_TUNING, HUBER_TUNING)
    q -= q.mean(axis=-1, keepdims=True)
    cross = np.vecdot(q, c)
    usual = np.maximum(np.vecdot(c, c) * np.vecdot(q, q) - cross**2, 0) / max(c.shape[-1] - p, 1)
    return cross / np.sqrt((np.vecdot(q * c, q * c) + usual) / 2 + 1e-300)


def needed_evidence(threshold: float, in_favour: float, n: int, share: float) -> float:
    """Return the z that it takes to leave out a group: sqrt(threshold² + g² + n s² / 2).

    g is the `trend_statistic` of the group's own rows ``in_favour`` of the fit, if it is positive,
    and s the ``share`` of the n rows that would be lost.
    """
    for_size = constants.GROUP_COST * n * max(share, 0) ** 2
    return float(np.sqrt(threshold**2 + max(in_favour, 0) ** 2 + for_size))


def is_tight(scaled: Array) -> bool:
    """Tell whether a group's scaled residuals vary much less than errors do, and not by chance."""
    count, variance = len(scaled), float(scaled.var())
    if count < 3 or not variance < constants.TIGHT_SPREAD**2:
        return False
    return bool(special.chdtr(count - 1, count * variance) < constants.TIGHT_LEVEL)


def is_treatment(problem: Problem, rest: Mask) -> bool:
    """Tell whether a large group holds the only third value of some regressors.

    Two values fix a slope but cannot show that it goes on, so the rest cannot check such a group.
    A code in a 0/1 column looks alike, but is in few rows and one column.
    """
    share = 1 - rest.mean()
    if 2 * share <= constants.TREATMENT_SHARE:  # however many regressors it holds
        return False
    columns = np.hstack([problem.z, problem.d])
    reduced = has_three_values(columns) & ~has_three_values(columns[rest])
    return bool(share * reduced.sum() > constants.TREATMENT_SHARE)


def within_range(x: Array, known: Array) -> Mask:
    """Mark the rows of ``x`` that are no more remote than some row of the regressors ``known``."""
    everything = np.ones(len(known))
    return leverages(known, everything, x) <= leverages(known, everything).max() * (1 + 1e-9)


def credible_rows(x: Array, y: Array, ordinary: Mask) -> Mask:
    """Mark all rows but those with a code in x: a value far beyond the next, and y not so.

    Even if the other rows cannot fix the slope, a true value so far out would show in y. With e the
    last max(|x|) before a jump of 3,000 times, a row is credible if its own is at most 3,000 e r,
    where r is its |y| over the largest ordinary one, and at least 1.
    """
    lengths = np.abs(x).max(axis=1)
    tail = np.sort(lengths[lengths >= lengths[ordinary].max()])
    edges = tail[:-1][tail[1:] > constants.EXTREME * tail[:-1]]
    if not len(edges):
        return np.ones(len(x), dtype=bool)
    heights = np.abs(y).max(axis=0)
    response_ratio = np.clip(heights / max(heights[ordinary].max(), FLOOR), 1, constants.EXTREME)
    return lengths <= constants.EXTREME * edges[0] * response_ratio
