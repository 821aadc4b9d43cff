"""The user's choices for one run of CBI."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._core.problem import Problem
from cbireg._core.psi import BISQUARE_TUNING, bisquare_weight
from cbireg._core.types import Array, Mask, Rows

Scatter = str | Callable[[Array], Mask]


@dataclass(frozen=True)
class Settings:
    """The options of :func:`cbireg.cbi` that the algorithm reads."""

    variant: str
    tuning: float
    delta: float
    scatter: Scatter | None
    efficiency: float | None = None  # if the tuning was chosen for it
    # For a rival: the user's positions of rows to leave out, or which runner-up to start from.
    without: Rows | None = None
    runner_up: int | None = None

    def weight(self, scaled: Array) -> Array:
        """Return the bisquare weights of scaled residuals."""
        return bisquare_weight(scaled, self.tuning)

    def left_out(self, problem: Problem) -> Mask:
        """Mark the rows of a problem that this run leaves out."""
        if self.without is None:
            return np.zeros(problem.n, dtype=bool)
        return np.isin(problem.order, self.without, kind="table")


def choose_settings(
    variant: str,
    n: int,
    p: int,
    delta: float,
    tuning: float | None,
    scatter: Scatter | None,
    efficiency: float | None,
) -> Settings:
    """Return the settings, with the variant's own tuning constant if the user gave none."""
    if tuning is None:
        stretch = np.sqrt(2 * p * n) / (n - 2 * p) if variant == "published" else 1
        tuning = float(BISQUARE_TUNING * stretch)
    return Settings(variant, tuning, delta, scatter, efficiency)
