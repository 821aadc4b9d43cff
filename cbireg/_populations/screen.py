"""Cheap signs that the rows a fit keeps are not one normal cloud.

Two populations that share a fit leave residuals r that are skewed or flat, or whose distribution
varies with a regressor z. That shows in the third and fourth moments of r and z.
"""

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array
from cbireg._populations.mixture import Sample

# The products of the powers of z and of r whose degrees add up to three or four.
_ORDERS = np.array([[0, 1, 1], [1, 1, 0], [1, 0, 0]])


def _standardized(sample: Sample) -> Array:
    r = sample.scaled[sample.kept]
    r = r - r.sum() / len(r)
    return np.asarray(r / np.sqrt(r @ r / len(r)))


def flatness(sample: Sample) -> float:
    """Return a z for how far the residuals' kurtosis b lies below 3.

    It is log(3 / b) sqrt(3 (m + 30) / 8) for m rows. The log is nearly normal on that side, and the
    30 allows for the smaller variance of b in a small sample.
    """
    squares = np.square(_standardized(sample))
    m = len(squares)
    kurtosis = (m + 1) / (m - 1) * (squares @ squares) / m
    return float(np.log(3 / kurtosis) * np.sqrt(3 * (m + 30) / 8))


def moment_scores(sample: Sample) -> Array:
    """Return a chi-square for the residuals' shape, and then one with each column of the gate.

    Each of the later ones adds five score tests, of products of polynomials in r and z. Every test
    estimates its own variance, so that long tails do not set it off.
    """
    r = _standardized(sample)
    both, m = np.vstack([r, sample.gates[sample.kept, 1:].T]), len(r)
    # These are the powers up to the third, each less its projection on the lower ones.
    square = both * both
    square -= 1 + both * np.vecdot(square, both)[:, None] / m
    cube = both * square
    cube -= cube.mean(axis=1, keepdims=True)
    for lower in (both, square):
        cube -= lower * (np.vecdot(cube, lower) / (np.vecdot(lower, lower) + 1e-9))[:, None]
    powers = np.stack([both, square, cube])
    own, others = powers[:, 0], powers[:, 1:]
    scores = np.square(others @ own.T) / (np.square(others) @ np.square(own).T + 1e-6)

    skewed, kurtosis = r * (r * r - 3), np.mean(r**4)
    # Two modes keep the kurtosis near its least value, 1 + skewness², and a long tail does not.
    has_tail = kurtosis - skewed.mean() ** 2 > constants.TAIL_KURTOSIS
    skew = 0 if has_tail else skewed.sum() ** 2 / (skewed @ skewed)
    shape = skew + m * min(kurtosis - 3, 0) ** 2 / 24
    return np.append(shape, shape + np.einsum("akb,ab->k", scores, _ORDERS))
