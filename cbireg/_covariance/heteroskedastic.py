"""HC0 to HC3: sandwiches for independent errors with unequal variances."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.solver import FOR_ROWS
from cbireg._core.effects import Effects
from cbireg._core.types import Array
from cbireg._covariance.equations import ALONE, Equations
from cbireg._covariance.meat import Meat
from cbireg._covariance.sandwich import Sandwich, SandwichEstimator
from cbireg._design.design import Design
from cbireg.exceptions import FitWarning


@dataclass(frozen=True)
class Heteroskedastic(SandwichEstimator):
    """HC0 to HC3 of MacKinnon and White (1985), with the fit's scores in place of residuals."""

    kind: int  # from 0 to 3

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        root = equations.root(equations.cross(self._squares(equations)))
        warnings = tuple(map(FitWarning, self.prediction_warnings(equations)))
        return Sandwich(root, f"the HC{self.kind} sandwich", None, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the covariance of the scores."""
        return [Meat.diagonal(self._squares(equations))]

    def prediction_warnings(self, equations: Equations) -> list[str]:
        """Warn if HC2 or HC3 rests on leverages that are only estimated."""
        found = probed_leverages(equations.effects, f"HC{self.kind}") if self.kind > 1 else ()
        return [str(warning) for warning in found]

    def _squares(self, equations: Equations) -> Array:
        """Return each row's estimate of the variance of its score.

        For the score s and the hat value h, it is s² in HC0, s² n / (n - p) in HC1, s² / (1 - h) in
        HC2, and s² / (1 - h)² in HC3.
        """
        squares = equations.squares
        if self.kind < 2:
            return squares * (equations.count / equations.df if self.kind else 1)
        equations = replace(equations, precision=FOR_ROWS)
        # A row that is fitted exactly has no residual to inflate, so it gets the typical variance.
        left = 1 - equations.hat
        inflated = squares / np.maximum(left, ALONE) ** (self.kind - 1)
        return np.where(left > ALONE, inflated, equations.lost_squares)


def read_hc(kind: int, design: Design) -> tuple[Heteroskedastic, list[str]]:
    """Return the estimator of one of "HC0" to "HC3", which have no keywords."""
    return Heteroskedastic(kind), []


def probed_leverages(effects: Effects | None, user: str) -> tuple[FitWarning, ...]:
    """Return a warning if the absorbed factors are too large for exact leverages.

    ``user`` names what needs the leverages, such as "HC3".
    """
    if effects is None or FOR_ROWS.is_exact(effects):
        return ()
    message = (
        f"{user} uses estimated leverages, as the absorbed factors have over {FOR_ROWS.levels:,} "
        "levels beside the largest one's. The error of a row's 1 - h has a standard deviation of "
        "at most 13%; in a standard error, such errors mostly cancel."
    )
    return (FitWarning(message),)
