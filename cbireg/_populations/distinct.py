"""Tell separate populations from the other things that a mixture of lines can imitate.

Two lines also fit skewed or flat errors, a spread that grows, a curve, a heap of equal responses,
and the levels of a discrete regressor better than one line does.
"""

from itertools import combinations

import numpy as np

from cbireg._core import constants
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Rows
from cbireg._populations.mixture import Mixtures, Sample, likeliest

_MOST_LEVELS = 12


def are_distinct(problem: Problem, sample: Sample, mixture: Mixtures) -> bool:
    """Tell whether each line of one mixture is a population of its own."""
    posteriors, (m, p) = mixture.posteriors[0], sample.x.shape
    fewest = max(constants.LEAST_POPULATION * m, constants.FEWEST_IN_POPULATION, 3 * p)
    labels = likeliest(posteriors) - 1
    if np.bincount(labels + 1, minlength=len(posteriors) + 1)[1:].min() < fewest:
        return False
    responses = problem.unweigh(sample.y[0]).round(9)
    if any(
        _is_heap(responses[labels == line], responses[labels >= 0])
        for line in range(len(posteriors))
    ):
        return False
    return all(
        _lie_apart(sample, mixture, list(pair)) and not _are_levels(sample, labels, *pair)
        for pair in combinations(range(len(posteriors)), 2)
    )


def _is_heap(own: Array, every: Array) -> bool:
    """Tell whether a line's responses are a few points of a scale, or crowd at its floor or top."""
    counts, margin = np.unique_counts(own).counts, 0.01 * np.ptp(every)
    ends = max(np.mean(own <= every.min() + margin), np.mean(own >= every.max() - margin))
    # The responses of one population may all be small beside another's, but then they do not tie.
    is_crowded = ends > constants.AT_BOUND and len(counts) < 0.8 * len(own)
    fewest = constants.FEWEST_RESPONSES / (1 + (len(np.unique(every)) > constants.LONGEST_SCALE))
    return bool(is_crowded or counts.sum() ** 2 / (counts @ counts) < fewest)


def least_gap(sample: Sample, mixture: Mixtures) -> float:
    """Return how many scales apart the two nearest lines of a mixture lie; see `_gaps`."""
    pairs = combinations(range(mixture.scales.shape[1]), 2)
    return min(_gaps(sample, mixture, list(pair))[1] for pair in pairs)


def may_part(sample: Sample, mixtures: Mixtures) -> bool:
    """Tell whether two lines, after a few steps, are apart enough in some mixture to go on with."""
    each = (mixtures.take([at]) for at in range(len(mixtures.stray)))
    return any(least_gap(sample, one) > 0.8 * constants.LINES_APART for one in each)


def _gaps(sample: Sample, mixture: Mixtures, pair: list[int]) -> tuple[Array, float]:
    """Return each row's gap between two lines, in scales, and its root mean square.

    Each row counts by the product of the two lines' shares there. So two pieces of one curve, which
    meet where one takes over from the other, have no gap.
    """
    gaps = np.diff(mixture.coefs[0, pair], axis=0)[0] @ sample.x.T
    gaps = np.abs(gaps) / np.sqrt(np.mean(np.square(mixture.scales[0, pair])))
    overlap = mixture.shares[0, pair].prod(axis=0) * mixture.posteriors[0].sum(axis=0) + 1e-300
    return gaps, float(np.sqrt(np.square(gaps.clip(max=10)) @ overlap / overlap.sum()))


def _lie_apart(sample: Sample, mixture: Mixtures, pair: list[int]) -> bool:
    """Tell whether two lines are far apart where both have rows, with few rows between them."""
    gaps, mean = _gaps(sample, mixture, pair)
    first, second = mixture.coefs[0, pair] @ sample.x.T
    places = (sample.y[0] - first) / (second - first)  # 0 on the first line, and 1 on the second
    overlap = mixture.shares[0, pair].prod(axis=0) * (gaps > constants.LINES_APART)
    # The rows of a third line may lie between the two, and do not count.
    overlap *= 1 - np.delete(mixture.posteriors[0], pair, axis=0).sum(axis=0)
    near, valley, far = (overlap @ (np.abs(places - at) < 1 / 6) for at in (0, 0.5, 1))
    # The count in the valley is raised by its standard error.
    unit = overlap @ overlap / (overlap.sum() + 1e-300)
    valley += np.sqrt(valley * unit)
    return bool(
        mean > constants.LINES_APART and valley < constants.POPULATION_VALLEY * min(near, far)
    )


def _are_levels(sample: Sample, labels: Rows, first: int, second: int) -> bool:
    """Tell whether the values of one discrete regressor say which of two lines a row is on."""
    rows = np.isin(labels, (first, second))
    is_second = labels[rows] == second
    unsorted = min(is_second.sum(), (~is_second).sum())
    for column in sample.gates[rows, 1:].T:
        levels, codes = np.unique(column, return_inverse=True)
        if len(levels) <= _MOST_LEVELS:
            theirs, sizes = np.bincount(codes, is_second), np.bincount(codes)
            if np.minimum(theirs, sizes - theirs).sum() < constants.LEVELS_MISS * unsorted:
                return True
    return False
