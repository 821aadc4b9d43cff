"""The estimating equations sum(x * score) = 0 of a fit, from which its sandwiches are made.

The work is done in coordinates where X'WX is the identity. Every bound on an eigenvalue is
then the same however the model is coded, so each covariance is equivariant.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from types import EllipsisType

import numpy as np
from scipy import ndimage, sparse

from cbireg._absorb.solver import FOR_SUMS, Precision, effect_variances
from cbireg._core import constants
from cbireg._core.effects import Effects
from cbireg._core.linalg import gram, inverse_root, square_norms
from cbireg._core.types import Array, Rows

_LEAST_INFORMATION = 1e-9


@dataclass(frozen=True)
class Meat:
    """The n by n matrix ``factor`` G'KG, which is never formed.

    G adds up the ``scores`` in each cell: a row, a cluster or a period. K gives two cells that are
    l places apart the weight ``lags[l]``.
    """

    scores: Array
    cells: Rows
    factor: float = 1.0
    lags: Array = field(default_factory=lambda: np.ones(1))

    @classmethod
    def diagonal(cls, variances: Array) -> "Meat":
        """Return the meat of independent rows."""
        return cls(np.sqrt(variances), np.arange(len(variances)))

    @cached_property
    def _totals(self) -> sparse.csr_array:
        return sparse.csr_array((self.scores, (self.cells, np.arange(len(self.cells)))))

    def _smoothed(self, totals: Array) -> Array:
        kernel = self.factor * np.append(self.lags[:0:-1], self.lags)
        return np.asarray(ndimage.convolve1d(totals, kernel, axis=0, mode="constant"))

    def cross(self, x: Array) -> Array:
        """Return x' times the meat times x."""
        totals = self._totals @ x
        return np.asarray(totals.T @ self._smoothed(totals))

    def times(self, stack: Array) -> Array:
        """Return the meat times each row of ``stack``."""
        return np.asarray(self._totals.T @ self._smoothed(self._totals @ stack.T)).T

    def cross_diagonal(self, x: sparse.csr_array) -> Array:
        """Return the diagonal of `cross` for sparse columns."""
        totals = self._totals @ x
        diagonal = (totals * totals).sum(axis=0)
        for lag, weight in enumerate(self.lags[1 : totals.shape[0]], start=1):
            diagonal += 2 * weight * (totals[lag:] * totals[:-lag]).sum(axis=0)
        return np.asarray(self.factor * diagonal)


def cross_inverse_root(cross: Array) -> Array:
    """Return a root of the inverse of X'WX, large but finite where W says nothing."""
    return inverse_root(cross + np.diag(_LEAST_INFORMATION * (np.diag(cross) == 0)))


def derivatives_from_weights(weights: Array) -> Array:
    """Return psi' = 5 w - 4 sqrt(w), which also holds for weights of 0 and 1."""
    return 5 * weights - 4 * np.sqrt(weights)


@dataclass(frozen=True)
class Equations:
    """The estimating equations of a fit, at its solution.

    A row's weight, score and derivative are those of all its ``cases`` together.
    """

    x: Array
    weights: Array
    scores: Array  # weight * residual
    derivatives: Array  # psi', the derivative of a score by its residual
    mean_square: float  # times (X'WX)^-1, the covariance for errors of one variance
    rows: Rows | EllipsisType = ...  # their places among the user's, by which groups are listed
    absorbed: int = 0  # parameters that were projected out of x
    effects: Effects | None = None  # the factors that they belong to
    precision: Precision = FOR_SUMS  # of their leverages
    cases: Array | float = 1.0
    counts: Array | float = 1.0  # how many of those are independent observations

    def with_cases(self, cases: Array | float, counts: Array | float) -> "Equations":
        """Multiply each row's weight, score and derivative by its case weight."""
        if isinstance(cases, float):
            return self
        parts = {name: getattr(self, name) * cases for name in ("weights", "scores", "derivatives")}
        return replace(self, cases=cases, counts=counts, **parts)

    def without_lone_rows(self) -> "Equations":
        """Take out each row that is alone in a level, with the effect that fits it exactly."""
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
        """The rows to spare."""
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
        """The map R to the working coordinates, in which the regressors are ``x @ R``."""
        return cross_inverse_root(self._information)

    @cached_property
    def hat(self) -> Array:
        """The diagonal of the weighted hat matrix."""
        own = np.where(self.weights > 0, self.weights * square_norms(self.x, self.whitener), 0)
        if self.effects is not None:
            own += self.weights * effect_variances(self.effects, self.weights, self.precision)
        return np.minimum(own / self.counts, 1)

    @property
    def squares(self) -> Array:
        """The sum of the squared scores of a row's observations."""
        return np.square(self.scores) / self.counts

    @property
    def lost_squares(self) -> Array:
        """mean_square h psi'²: what a squared score lacks because the fit follows its row."""
        return self.mean_square * self.hat * np.square(self.derivatives) / self.counts

    @cached_property
    def _mean_derivative(self) -> float:
        return float(max(self.derivatives.sum(), 1) / max(self.weights.sum(), 1))

    @property
    def _steady_derivatives(self) -> Array:
        """psi', where a low one rises toward the mean by the row's odds h / (1 - h).

        The two residuals of a level of two rows say nothing reliable about its derivative.
        """
        share = np.minimum(self.hat, 0.5)
        shortfall = np.maximum(self._mean_derivative * self.weights - self.derivatives, 0)
        return self.derivatives + share / (1 - share) * shortfall

    def bread(self, *, steady: bool = False) -> Array:
        """Return (X'psi'X)^-1, with no eigenvalue of X'psi'X below a tenth of the mean psi'.

        With ``steady``, psi' is first steadied as in `_steady_derivatives`.
        """
        values, vectors = np.linalg.eigh(
            self.cross(self._steady_derivatives if steady else self.derivatives)
        )
        return (
            vectors
            / np.maximum(values, constants.LEAST_DERIVATIVE * self._mean_derivative)
            @ vectors.T
        )

    def inverse_derivative(self) -> Array:
        """Return the steady `bread` in the coordinates of ``x``.

        Times a row's x * score, this (p, p) matrix gives how far that row moves the coefficients.
        """
        return self.whitener @ self.bread(steady=True) @ self.whitener.T

    def level_derivatives(self) -> Array:
        """Return a positive stand-in for psi' with about the same sum in each absorbed level."""
        steady, derivatives = self._steady_derivatives, self._mean_derivative * self.weights
        for codes in () if self.effects is None else self.effects.codes:
            wanted, found = (np.bincount(codes, each) for each in (steady, derivatives))
            ratios = np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)
            derivatives = derivatives * np.maximum(ratios, constants.LEAST_DERIVATIVE)[codes]
        return derivatives

    def cross(self, values: Array) -> Array:
        """Return the sum of value * x x' in the working coordinates."""
        return self.whitener.T @ gram(self.x, values) @ self.whitener

    def totals(self, values: Array, groups: Rows) -> Array:
        """Return each group's sum of value * x in the working coordinates."""
        sums = [np.bincount(groups, column * values) for column in self.x.T]
        return np.column_stack(sums) @ self.whitener

    def leveraged_scores(self, groups: Rows, power: float, copies: Array | float = 1.0) -> Array:
        """Return the scores, enlarged by each group's part H of the hat matrix.

        I + ``power`` H stands for (I - H)^-power, and unlike it stays finite for a group that has
        a parameter of its own. Power 1/2 removes the bias, and 1 gives the jackknife. A group of
        one row may stand for several independent ``copies``.
        """
        moves = (self.totals(self.scores, groups) @ self.whitener.T)[groups]
        pulled = np.where(self.weights > 0, self.weights * np.einsum("ij,ij->i", self.x, moves), 0)
        return self.scores + power * pulled / copies

    def leveraged_totals(self, groups: Rows, power: float, copies: Array | float = 1.0) -> Array:
        """Return each group's `totals` of the `leveraged_scores`."""
        totals = self.totals(self.leveraged_scores(groups, power, copies), groups)
        # Like the plain totals they must sum to 0, or G groups would seem to span G directions.
        live = np.bincount(groups, self.weights) > 0
        totals[live] -= totals[live].mean(axis=0)
        return totals

    def spectrum(self, meat: Array, *, steady: bool = False) -> tuple[Array, Array]:
        """Return the sandwich's eigenvalues, and its axes as coefficients of ``x``."""
        # No score varies in a direction that only rejected rows reach, yet nothing is known there.
        unseen = np.eye(len(meat)) - self.whitener.T @ self._information @ self.whitener
        if np.trace(unseen) > 0.5:
            meat = meat + self.mean_square * unseen
        bread = self.bread(steady=steady)
        values, vectors = np.linalg.eigh(bread @ meat @ bread)
        return values, self.whitener @ vectors

    def root(self, meat: Array, *, steady: bool = False) -> Array:
        """Return a root of the sandwich."""
        values, axes = self.spectrum(meat, steady=steady)
        return axes * np.sqrt(np.maximum(values, 0))
