"""The default covariance of ``cbi`` and ``mm``, which allows for unequal variances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import Equations
from cbireg._covariance.meat import Meat
from cbireg._covariance.sandwich import Sandwich, SandwichEstimator
from cbireg._covariance.unchecked import unchecked_squares
from cbireg._design.design import Design


@dataclass(frozen=True)
class Adaptive(SandwichEstimator):
    """A sandwich that is not allowed to fall far below the covariance for one error variance.

    With scores e, hat values h and Birch's mean square v_w², the two covariances are::

        V = v_w² (X'WX)^-1
        S = B sum((e² + v_w² h psi'²) x x') B,  with the steady `Equations.bread` B

    Along each axis that diagonalizes both, let their variances be v and s. The variance used is::

        s + 0.4 max(v - s, 0)

    So a larger sandwich is taken whole, and a smaller one only in part. Where few rows decide a
    coefficient, the sandwich is often small by chance, and its intervals would cover too little.

    CBI and CMR also allow for the rows that alone decide one of the ``slopes``, which are columns
    of the design; see `unchecked_squares`.
    """

    slopes: tuple[int, ...] = ()

    pools = True

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        squares, unchecked = self._squares(equations)
        values, axes = equations.spectrum(equations.cross(squares), steady=True)
        values = _toward_one_variance(values, equations.mean_square)
        words = "the adaptive covariance, which allows for unequal variances"
        return Sandwich(axes * np.sqrt(values), words, unchecked=unchecked)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the diagonal meat of the sandwich S, before it is compared with V."""
        return [Meat.diagonal(self._squares(equations)[0])]

    def difference_meats(self, pattern: Equations) -> list[Meat]:
        """Return HC0's meat, times n / (n - k) for the variance that k absorbed effects take."""
        count = pattern.count
        return [Meat.diagonal(pattern.squares * count / (count - pattern.absorbed))]

    def effect_variances(self, sandwich: Array, model_based: Callable[[], Array]) -> Array:
        """Correct the variances of absorbed effects in the same way as those of the slopes."""
        return _toward_one_variance(sandwich, model_based())

    def _squares(self, equations: Equations) -> tuple[Array, Rows]:
        """Return the diagonal of the meat, and the rows that nothing can check."""
        squares = equations.squares + equations.lost_squares
        rows, added = unchecked_squares(equations, self.slopes)
        squares[rows] += added
        return squares, rows


def _toward_one_variance(sandwich: Array, even: Array | float) -> Array:
    """Return s + 0.4 max(v - s, 0), for a ``sandwich`` variance s and an ``even`` one v."""
    return sandwich + (1 - constants.SHORTFALL_TAKEN) * np.maximum(even - sandwich, 0)


def read_adaptive(design: Design) -> tuple[Adaptive, list[str]]:
    """Return the estimator of ``cov_type="adaptive"``, which has no keywords."""
    return Adaptive(), []
