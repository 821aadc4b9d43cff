"""The two variants of CBI, as named settings of one pipeline."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._core.activation import ALLOWANCE
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array, Mask

Scatter = str | Callable[[Array], Mask]


@dataclass(frozen=True)
class Settings:
    """Everything in which one run of CBI can differ from another."""

    variant: str
    tuning: float
    delta: float
    scatter: Scatter | None  # None: the rows that the robust start trusts
    near_scale: bool  # the scale of the rows near the fit, not the MAD of all
    vet_clusters: bool  # trusted and other rows share no cluster, and the trusted go first
    gather_minor: bool  # minor clusters merge beyond the cut
    allowance: float  # how far prediction variance widens the cutoff for DFFITS^2
    final_refit: bool  # one more fit, with its own scale and pi from the hat matrix
    subsample: bool  # cluster a sample when n is large
    small_sample_correction: bool  # of v^2 and v_w^2


def published_tuning(n: int, p: int) -> float:
    """Return the bisquare constant of the dissertation, defined for n > 2p."""
    return float(BISQUARE_TUNING * np.sqrt(2 * p * n) / (n - 2 * p))


def choose_settings(
    variant: str, n: int, p: int, delta: float, tuning: float | None, scatter: Scatter | None
) -> Settings:
    """Return a variant's settings, with the user's choices applied."""
    refined = variant == "refined"
    if tuning is None:
        tuning = BISQUARE_TUNING if refined else published_tuning(n, p)
    if scatter is None and not refined:
        scatter = "mve"
    return Settings(
        variant,
        tuning,
        delta,
        scatter,
        near_scale=refined,
        vet_clusters=refined,
        gather_minor=refined,
        allowance=ALLOWANCE if refined else 0.0,
        final_refit=refined,
        subsample=refined,
        small_sample_correction=refined,
    )
