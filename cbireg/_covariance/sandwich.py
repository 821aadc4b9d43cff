"""What every sandwich covariance must provide.

A fit solves the estimating equations sum(x * score) = 0 over its rows. Its covariance is then about
B X'MX B. The bread B is the inverse of the derivative of those equations; see `Equations.bread`.
The meat M is the n by n covariance of the scores, which each sandwich estimates in its own way.

Every method below is given the fit's `Equations`. They have the regressors, scores and hat values,
the number of observations as ``count``, and the number of coefficients as ``parameters``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import Equations
from cbireg._covariance.meat import Meat
from cbireg.exceptions import FitWarning


@dataclass(frozen=True)
class Sandwich:
    """A covariance of the coefficients, with what a reader must know about it."""

    root: Array  # (p, p): the covariance is root @ root.T, as `Equations.root` returns it
    words: str  # completes the summary's sentence "Standard errors and tests use ..."
    df: float | None = None  # of the t and F tests, if it is not the fit's residual df
    warnings: tuple[FitWarning, ...] = ()
    unchecked: Rows | None = None  # the rows of the equations whose being wrong it allows for


class SandwichEstimator(ABC):
    """One way to estimate the meat, with the options that the user chose for it.

    A subclass is a frozen dataclass, since its fields are stored with the fit. It must define
    `meats` and `estimate`. The other methods have defaults that suit independent rows.
    """

    # Whether it borrows variance from all the rows where few decide, and so needs no `SizeCheck`.
    pools: ClassVar[bool] = False

    @property
    def noun(self) -> str:
        """What the sandwich takes to be independent, as a warning calls them."""
        return "rows"

    @abstractmethod
    def meats(self, equations: Equations) -> list[Meat]:
        """Return matrices whose sum estimates the n by n covariance of the rows' scores.

        Predictions beside absorbed factors and Hausman's test build their own sandwiches on these.
        """

    @abstractmethod
    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance of the coefficients; `root_of_meats` is the simplest way."""

    def root_of_meats(self, equations: Equations) -> Array:
        """Return a root of B X'MX B, where M is the sum of the `meats` and B is the bread."""
        white = equations.x @ equations.whitener
        return equations.root(np.sum([meat.cross(white) for meat in self.meats(equations)], axis=0))

    def groupings(self, time_blocks: int) -> list[Rows]:
        """Return the group of each of the user's rows, for each way in which they are correlated.

        Cross-validation keeps these groups whole. If the `CovType` is ``correlated``, the bootstrap
        warns when it is not given any. A series without groups is cut into ``time_blocks``
        stretches.
        """
        return []

    def enlargement(self, equations: Equations) -> float:
        """Return the power with which `estimate` takes `Equations.leveraged_scores`, or 0.

        That enlargement of a group's scores is the one thing that the `meats` may leave out.
        """
        return 0.0

    def distinct_groups(self, codes: Rows) -> Rows:
        """Return the groups that the user's labels stand for, given each row's label as a code."""
        return codes

    def difference_meats(self, pattern: Equations) -> list[Meat]:
        """Return the `meats` for Hausman's test, given least squares with every score set to 1."""
        return self.meats(pattern)

    def effect_variances(self, sandwich: Array, model_based: Callable[[], Array]) -> Array:
        """Return the variances of sums of absorbed effects, given those that the `meats` imply.

        ``model_based()`` computes the variances that errors of one variance would give.
        """
        return sandwich

    def prediction_warnings(self, equations: Equations) -> list[str]:
        """Return any warnings about the standard errors of predictions beside absorbed factors."""
        return []
