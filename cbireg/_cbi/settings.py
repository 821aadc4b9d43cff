"""The user's choices for one run of CBI."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array, Mask

Scatter = str | Callable[[Array], Mask]


@dataclass(frozen=True)
class Settings:
    """The options of :func:`cbireg.cbi` that the algorithm reads."""

    variant: str
    tuning: float
    delta: float
    scatter: Scatter | None


def choose_settings(
    variant: str, n: int, p: int, delta: float, tuning: float | None, scatter: Scatter | None
) -> Settings:
    """Return the settings, with the variant's own tuning constant if the user gave none."""
    if tuning is None:
        stretch = np.sqrt(2 * p * n) / (n - 2 * p) if variant == "published" else 1
        tuning = float(BISQUARE_TUNING * stretch)
    return Settings(variant, tuning, delta, scatter)
