"""What a weight function does at normal errors, and its constant for a chosen efficiency."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from cbireg._core.types import Array

_GRID = (np.arange(4000) + 0.5) * 0.002  # half of the normal, out to 8
_DENSITY = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
TUNING_RANGE = (0.05, 100.0)

Weight = Callable[[Array, float], Array]  # of scaled residuals and a tuning constant


def gaussian_efficiency(weight: Weight, c: float) -> float:
    """Return E[psi'(u)]² / E[psi(u)²] for a standard normal u, where E[psi'(u)] = E[u psi(u)]."""
    psi = weight(_GRID, c) * _GRID
    return float((_DENSITY @ (_GRID * psi)) ** 2 / (_DENSITY @ (psi * psi)))


def weighted_variance(weight: Weight, c: float) -> float:
    """Return E[w(u) u²] / E[w(u)] for a standard normal u."""
    weights = _DENSITY * weight(_GRID, c)
    return float(weights @ np.square(_GRID) / weights.sum())


def tuning_for(weight: Weight, efficiency: float) -> float:
    """Return the constant, within `TUNING_RANGE`, that has this `gaussian_efficiency`."""
    return float(
        optimize.brentq(lambda c: gaussian_efficiency(weight, c) - efficiency, *TUNING_RANGE)
    )
