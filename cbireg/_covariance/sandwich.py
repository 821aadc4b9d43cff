"""Sandwich covariances of an estimator that solves sum(x * score) = 0. Arrays in, arrays out."""

from dataclasses import dataclass

from cbireg._core.types import Array
from cbireg.exceptions import FitWarning


@dataclass(frozen=True)
class Sandwich:
    """A covariance, ``root @ root.T``, with what a reader must know about it."""

    root: Array
    words: str
    df: float | None = None  # of the tests, if it is not the fit's
    warnings: tuple[FitWarning, ...] = ()
