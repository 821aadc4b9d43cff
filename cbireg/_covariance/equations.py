"""The estimating equations of a fit, from which its sandwich covariances are made.

A fit with weights w and residuals r solves sum(x * score) = 0, where a row's score is w r. The
derivative of a score by its residual is written psi'. The sandwich is B X'MX B, with the bread B =
(X'psi'X)^-1 and a meat M that estimates the covariance of the scores; see Huber (1967). A `Meat`
stands for the n by n matrix M, and an argument called ``meat`` is the (p, p) product X'MX.

The algebra is done in working coordinates, in which X'WX is the identity. A bound on an eigenvalue
then means the same however the model is coded, so every covariance is equivariant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType

import numpy as np

from cbireg._absorb.solver import FOR_SUMS, NormalEquations, Precision, effect_variances
from cbireg._core import constants
from cbireg._core.effects import Effects
from cbireg._core.linalg import gram, inverse_root, square_norms
from cbireg._core.types import Array, Rows

_LEAST_INFORMATION = 1e-9
_NULL = 1e-12
ALONE = 1e-8  # If 1 - h is below this, the row alone fixes a coefficient and is fitted exactly.


def cross_inverse_root(cross: Array) -> Array:
    """Return a root of the inverse of X'WX, given that (p, p) matrix.

    If a column is zero in every row that has weight, its variance is made very large but finite.
    """
    return inverse_root(cross + np.diag(_LEAST_INFORMATION * (np.diag(cross) == 0)))


def derivatives_from_weights(weights: Array) -> Array:
    """Return the bisquare's psi' = 5 w - 4 sqrt(w) from its weights w.

    That is 0 and 1 at weights of 0 and 1, so it also serves least squares on the rows kept.
    """
    return 5 * weights - 4 * np.sqrt(weights)


@dataclass(frozen=True)
class Equations:
    """The estimating equations of a fit to n rows and p columns, at its solution.

    Every array has a value for each row. With case weights, a row's weight, score and derivative
    are totals over all the cases that it stands for; see `with_cases`.
    """

    x: Array  # (n, p)
    weights: Array  # the robustness weights w
    scores: Array  # weight * residual
    derivatives: Array  # psi', the derivative of a score by its residual
    mean_square: float  # v² in the model-based covariance v² (X'WX)^-1
    rows: Rows | EllipsisType = ...  # each row's position in the user's data, to look up its group
    absorbed: int = 0  # the number of absorbed effects, which were projected out of x
    effects: Effects | None = None  # the factors that they belong to
    precision: Precision = FOR_SUMS  # for their leverages; FOR_ROWS if one divides by 1 - h
    cases: Array | float = 1.0  # each row's frequency or sampling weight
    counts: Array | float = 1.0  # each row's number of observations, which sampling leaves at 1
    user_directions: Callable[[Array], Array] | None = None  # as in `Problem`

    def with_cases(self, cases: Array | float, counts: Array | float) -> "Equations":
        """Multiply each row's weight, score and derivative by its case weight."""
        if isinstance(cases, float):
            return self
        parts = {name: getattr(self, name) * cases for name in ("weights", "scores", "derivatives")}
        return replace(self, cases=cases, counts=counts, **parts)

    def without_lone_rows(self) -> "Equations":
        """Give no weight to a row that is alone in an absorbed level, and stop counting its effect.

        That effect fits the row exactly, so the row says nothing about the slopes or their errors.
        """
        if self.effects is None:
            return self
        alone = self.effects.alone(self.weights > 0, self.counts)
        weights, derivatives = self.weights * ~alone, self.derivatives * ~alone
        absorbed = self.absorbed - int(alone.sum())
        return replace(self, weights=weights, derivatives=derivatives, absorbed=absorbed)

    @property
    def count(self) -> int:
        """The number of observations that have weight."""
        return round(np.sum((self.weights > 0) * self.counts))

    @property
    def parameters(self) -> int:
        """The number of parameters fitted."""
        return self.x.shape[1] + self.absorbed

    @property
    def df(self) -> int:
        """The residual degrees of freedom, `count` less `parameters`, and at least 1."""
        return max(self.count - self.parameters, 1)

    @property
    def least_squares(self) -> bool:
        """Whether the fit is least squares on the rows that have weight."""
        return bool(np.allclose(self.weights / self.cases, self.weights > 0))

    @cached_property
    def _information(self) -> Array:
        return gram(self.x, self.weights)

    @cached_property
    def whitener(self) -> Array:
        """The (p, p) matrix R with R'X'WXR = I. In working coordinates the regressors are X R."""
        return cross_inverse_root(self._information)

    @cached_property
    def hat(self) -> Array:
        """The (n,) hat values w x'(X'WX)^-1 x, plus the part due to any absorbed effects.

        They are at most 1. A row with a frequency weight has the value of one of its copies.
        """
        own = np.where(self.weights > 0, self.weights * square_norms(self.x, self.whitener), 0)
        return np.minimum(own / self.counts + self.absorbed_hat, 1)

    @cached_property
    def absorbed_hat(self) -> Array | float:
        """The part of each row's `hat` value that is due to the absorbed effects."""
        if self.effects is None:
            return 0.0
        variances = effect_variances(self.effects, self.weights, self.precision)
        return self.weights * variances / self.counts

    @property
    def squares(self) -> Array:
        """The (n,) squared scores. For a row of several observations, they are summed."""
        return np.square(self.scores) / self.counts

    @property
    def lost_squares(self) -> Array:
        """The (n,) amounts by which the squared scores fall short, as the fit follows each row.

        In least squares, a squared residual has expectation (1 - h) sigma², for the hat value h.
        The like shortfall of a squared score is ``mean_square`` h psi'².
        """
        return self.mean_square * self.hat * np.square(self.derivatives) / self.counts

    @cached_property
    def _mean_derivative(self) -> float:
        """The mean psi' for each unit of weight, sum(psi') / sum(w)."""
        return float(max(self.derivatives.sum(), 1) / max(self.weights.sum(), 1))

    @property
    def steady_derivatives(self) -> Array:
        """The (n,) values of psi', with a low one raised if its row has high leverage.

        A redescending psi' can be zero or negative. Where a few rows decide a coefficient, as in a
        level of two rows, it would make that coefficient's variance huge by chance. So with m the
        `_mean_derivative`, and the hat value h capped at 1/2, a row gets::

            psi' + h / (1 - h) * max(m w - psi', 0)
        """
        share = np.minimum(self.hat, 0.5)
        shortfall = np.maximum(self._mean_derivative * self.weights - self.derivatives, 0)
        return self.derivatives + share / (1 - share) * shortfall

    def bread(self, *, steady: bool = False, net: bool = True) -> Array:
        """Return the (p, p) bread (X'psi'X)^-1, in the working coordinates.

        No eigenvalue of X'psi'X is allowed below a tenth of the `_mean_derivative`, so the bread is
        always positive definite. With ``steady``, the `steady_derivatives` stand for psi'. With
        ``net``, the part that is `_lost_to_effects` is left out of X'psi'X.
        """
        derivatives = self.steady_derivatives if steady else self.derivatives
        lost = self._lost_to_effects(derivatives) if net else 0.0
        values, vectors = np.linalg.eigh(self.cross(derivatives) - lost)
        least = constants.LEAST_DERIVATIVE * self._mean_derivative
        return vectors / np.maximum(values, least) @ vectors.T

    def _lost_to_effects(self, derivatives: Array) -> Array | float:
        """Return the (p, p) part of X'psi'X that absorbed effects take, in working coordinates.

        The effects were taken out of X at the weights, and not at psi'. With D for their dummies,
        what remains is X'psi'D (D'psi'D)^-1 D'psi'X. That matters in short levels: if one row of a
        pair has psi' = 0, the other only fits the effect, and the pair says nothing of the slopes.
        The `level_derivatives` stand for psi' in the inverse.
        """
        if self.effects is None or self.least_squares:
            return 0.0
        totals = self.whitener.T @ self.effects.each_total(self.x.T * derivatives)
        return NormalEquations(self.effects, self.level_derivatives()).solve(totals) @ totals.T

    def inverse_derivative(self, *, net: bool = True) -> Array:
        """Return the steady `bread` in the coordinates of ``x``.

        Times a row's x * score, this (p, p) matrix gives how far that row moves the coefficients.
        """
        return self.whitener @ self.bread(steady=True, net=net) @ self.whitener.T

    def level_derivatives(self) -> Array:
        """Return (n,) positive numbers to use for psi' when the absorbed effects are solved for.

        That solver needs positive weights, and psi' can be negative. These are the fit's weights,
        rescaled so that each level's sum is about the sum of its `steady_derivatives`.
        """
        steady, derivatives = self.steady_derivatives, self._mean_derivative * self.weights
        for codes in () if self.effects is None else self.effects.codes:
            wanted, found = (np.bincount(codes, each) for each in (steady, derivatives))
            ratios = np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)
            derivatives = derivatives * np.maximum(ratios, constants.LEAST_DERIVATIVE)[codes]
        return derivatives

    def cross(self, values: Array) -> Array:
        """Return the (p, p) sum of value * x x' over the rows, in the working coordinates."""
        return self.whitener.T @ gram(self.x, values) @ self.whitener

    def totals(self, values: Array, groups: Rows) -> Array:
        """Return the (G, p) sums of value * x within G groups, in the working coordinates."""
        sums = [np.bincount(groups, column * values) for column in self.x.T]
        return np.column_stack(sums) @ self.whitener

    def leveraged_scores(self, groups: Rows, power: float, copies: Array | float = 1.0) -> Array:
        """Return the (n,) scores, enlarged to make up for how closely the fit follows each group.

        With H the block of the hat matrix W X (X'WX)^-1 X' that belongs to a group, its scores s
        become (I + ``power`` H) s. That is the first-order form of (I - H)^-power s, and unlike it
        stays finite for a group that has a parameter of its own. Power 1/2 removes the sandwich's
        bias (Bell and McCaffrey, 2002), and power 1 gives the jackknife.

        If a group is one row that stands for several independent ``copies``, its H is divided by
        their number.
        """
        moves = (self.totals(self.scores, groups) @ self.whitener.T)[groups]
        pulled = np.where(self.weights > 0, self.weights * np.einsum("ij,ij->i", self.x, moves), 0)
        return self.scores + power * pulled / copies

    def leveraged_totals(self, groups: Rows, power: float, copies: Array | float = 1.0) -> Array:
        """Return the (G, p) `totals` of the `leveraged_scores`, centred over the groups."""
        totals = self.totals(self.leveraged_scores(groups, power, copies), groups)
        # Like the plain totals they must sum to 0, or G groups would seem to span G directions.
        live = np.bincount(groups, self.weights) > 0
        totals[live] -= totals[live].mean(axis=0)
        return totals

    def spectrum(self, meat: Array, *, steady: bool = False) -> tuple[Array, Array]:
        """Return the p eigenvalues of the sandwich, and its axes as the columns of a matrix.

        The (p, p) ``meat`` is in the working coordinates, and so are the eigenvalues. The axes
        are in the coordinates of ``x``, so the covariance is ``axes * values @ axes.T``.
        """
        # If only rejected rows bear on some coefficient, its scores are all zero and its variance
        # would be too. Nothing is known of it, so it gets the huge model-based variance instead.
        unseen = np.eye(len(meat)) - self.whitener.T @ self._information @ self.whitener
        if np.trace(unseen) > 0.5:
            meat = meat + self.mean_square * unseen
        bread = self.bread(steady=steady)
        values, vectors = np.linalg.eigh(bread @ meat @ bread)
        return values, self.whitener @ vectors

    def root(self, meat: Array, *, steady: bool = False) -> Array:
        """Return a (p, p) root of the sandwich for a ``meat`` in the working coordinates.

        The root is in the coordinates of ``x``. An eigenvalue that is negative, or of the size of
        rounding error, is taken as zero, so that a joint test can see that the rank is too low.
        """
        values, axes = self.spectrum(meat, steady=steady)
        return axes * np.sqrt(np.where(values > self.rounding(values), values, 0))

    def rounding(self, values: Array) -> float:
        """Return the size below which one of a sandwich's eigenvalues is only rounding error."""
        return _NULL * max(float(values.max()), self.mean_square)
