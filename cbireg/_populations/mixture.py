"""Mixtures of regression lines, with a broad component for the outliers.

Row i has the density::

    (1 - e) sum over lines j of g_j(x_i) N(y_i; x_i'b_j, s_j²)  +  e Cauchy(r_i)

The shares g are a multinomial logit in the regressors, called the gate, so that the populations may
lie in different places. r is the residual from a robust fit, which also sets the Cauchy's scale.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbireg._core import constants
from cbireg._core.irls import Weighting, irls
from cbireg._core.linalg import grams, wls_stack
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask, Rows

_TINY = 1e-300
_GATE_RANGE = 6.0  # The gate sees no regressor as more than this many deviations from its mean.
_NORMAL = (2 * np.pi) ** -0.5


@dataclass(frozen=True)
class Sample:
    """The m rows to which mixtures are fitted, with the robust fit that is their background."""

    x: Array  # (m, p)
    y: Array  # (1, m)
    gates: Array  # (m, g): a constant, and the standardized regressors
    cases: Array
    scaled: Array  # the residuals of the robust fit, over its scale
    scale: float
    kept: Mask

    @classmethod
    def of(cls, problem: Problem, scaled: Array, scale: float, kept: Mask) -> Self:
        """Take all the rows of a problem."""
        columns = np.hstack([problem.z, problem.d])
        some = columns[kept]
        spread = some.std(axis=0)
        columns = (columns - some.mean(axis=0))[:, spread > 1e-9] / spread[spread > 1e-9]
        gates = np.column_stack([np.ones(problem.n), columns.clip(-_GATE_RANGE, _GATE_RANGE)])
        cases = np.broadcast_to(problem.cases, problem.n)
        return cls(problem.x, problem.y, gates, cases, scaled, scale, kept)

    def take(self, rows: Rows) -> Self:
        """Return some rows that were drawn in proportion to their cases, and so count alike."""
        parts = {name: getattr(self, name)[rows] for name in ("x", "gates", "scaled", "kept")}
        return replace(self, y=self.y[:, rows], cases=np.ones(len(rows)), **parts)

    def outlier_densities(self) -> Array:
        """Return each row's density as an outlier."""
        width = constants.OUTLIER_WIDTH
        squares = np.square(self.scaled.clip(-1e100, 1e100))
        return width / np.pi / self.scale / (width**2 + squares)


@dataclass(frozen=True)
class Mixtures:
    """A stack of s mixtures, of k lines each."""

    coefs: Array  # (s, k, p)
    scales: Array  # (s, k)
    gate: Array  # (s, k, g)
    stray: Array  # (s,): the share of outliers
    shares: Array  # (s, k, m): the gate's share for each line in each row
    posteriors: Array  # (s, k, m)
    log_likelihoods: Array  # (s,)

    def take(self, which: Rows | list[int]) -> "Mixtures":
        """Return some of the stack."""
        return Mixtures(*(part[which] for part in vars(self).values()))

    def by_size(self, cases: Array) -> "Mixtures":
        """Return the first of the stack, with its largest line first."""
        order = np.argsort(-self.posteriors[0] @ cases, kind="stable")
        parts = vars(self).values()
        return Mixtures(*(part[:1, order] if part.ndim > 1 else part[:1] for part in parts))


class _Steps:
    """The steps of EM other than that for the coefficients, as the parts of a `Weighting`."""

    def __init__(self, sample: Sample, posteriors: Array, gate: Array, least_scale: float) -> None:
        self._sample, self.posteriors, self.gate = sample, posteriors, gate
        self._outliers, self._least = sample.outlier_densities(), least_scale
        self._ridge = np.diag(np.append(1e-6, np.full(gate.shape[2] - 1, constants.GATE_RIDGE)))
        self.shares = _softmax(gate @ sample.gates.T)

    def rescale(self, resid: Array, _: Array) -> Array:
        """Renew the scales, the gate and the share of outliers from the posteriors."""
        sample, (s, k, m) = self._sample, self.posteriors.shape
        weights = self.posteriors * sample.cases
        sizes, total = weights.sum(axis=2), sample.cases.sum()
        squares = np.vecdot(weights, np.square(resid.reshape(s, k, m).clip(-1e100, 1e100)))
        # Each scale borrows a few rows from the pooled one, so that none can collapse to zero.
        df, borrowed = np.maximum(sizes - sample.x.shape[1], 0), constants.BORROWED_ROWS
        pooled = squares.sum(axis=1, keepdims=True) / np.maximum(df.sum(axis=1, keepdims=True), 1)
        self.scales = np.maximum(
            np.sqrt((squares + borrowed * pooled) / (df + borrowed)), self._least
        )
        self.stray = np.clip(1 - sizes.sum(axis=1) / total, 1 / total, 0.5)
        if k > 1:
            self._step_gate(weights)
        return self.scales.reshape(-1, 1)

    def _step_gate(self, weights: Array) -> None:
        """Take a Newton step for each line's logit, shortened as the lines all step at once."""
        gates, (s, k, m) = self._sample.gates, weights.shape
        inside = weights.sum(axis=1, keepdims=True)
        score = (weights - inside * self.shares) @ gates - self.gate @ self._ridge
        curvature = inside * np.maximum(self.shares * (1 - self.shares), 0.01)
        curvature = curvature[:, :1] if k == 2 else curvature  # two lines have the same
        information = grams(gates, curvature.reshape(-1, m)) * k / (k - 1) + self._ridge
        information = information.reshape(s, -1, *self._ridge.shape)
        self.gate = self.gate + np.linalg.solve(information, score[..., None])[..., 0]
        self.shares = _softmax(self.gate @ gates.T)

    def weight(self, scaled: Array) -> Array:
        """Renew the posteriors, and return them times the case weights."""
        squares = np.square(scaled.reshape(self.posteriors.shape).clip(-40, 40))
        heights = _NORMAL * (1 - self.stray[:, None]) / self.scales
        joint = np.exp(-0.5 * squares) * self.shares * heights[..., None]
        self.densities = joint.sum(axis=1) + self.stray[:, None] * self._outliers + _TINY
        self.posteriors = joint / self.densities[:, None]
        return (self.posteriors * self._sample.cases).reshape(scaled.shape)


def _softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def likeliest(posteriors: Array) -> Rows:
    """Return each row's line from 1, or 0 for an outlier, given (k, m) posteriors."""
    return np.vstack([1 - posteriors.sum(axis=0), posteriors]).argmax(axis=0)


def from_splits(sample: Sample, posteriors: Array, steps: int) -> Mixtures:
    """Fit a stack of mixtures, from (s, k, m) shares of each row in each line."""
    s, k, m = posteriors.shape
    weights = (posteriors * sample.cases).reshape(-1, m)
    # A trace of the other rows determines a level that a part lacks.
    coefs = wls_stack(sample.x, sample.y, weights + 1e-6 * sample.kept)
    gate = np.zeros((s, k, sample.gates.shape[1]))
    return _iterate(sample, coefs, posteriors, gate, steps, constants.MIXTURE_TOL)


def resumed(sample: Sample, start: Mixtures, steps: int, tol: float) -> Mixtures:
    """Go on from some mixtures, which may have been fitted to other rows."""
    (s, k, p), m = start.coefs.shape, len(sample.x)
    first = _Steps(sample, np.zeros((s, k, m)), start.gate, 0.0)
    first.scales, first.stray = start.scales, start.stray
    coefs = start.coefs.reshape(-1, 1, p)
    first.weight((sample.y - coefs[:, 0] @ sample.x.T) / start.scales.reshape(-1, 1))
    return _iterate(sample, coefs, first.posteriors, start.gate, steps, tol)


def _iterate(
    sample: Sample, coefs: Array, posteriors: Array, gate: Array, steps: int, tol: float
) -> Mixtures:
    em = _Steps(sample, posteriors, gate, constants.LEAST_LINE_SCALE * sample.scale)
    rule = Weighting(em.weight, rescale=em.rescale)
    fits = irls(sample.x, sample.y, coefs, 1.0, rule, tol=tol, maxiter=steps)
    coefs = fits.coefs.reshape(*gate.shape[:2], -1)
    likelihoods = np.nan_to_num(np.log(em.densities) @ sample.cases, nan=-np.inf)
    return Mixtures(coefs, em.scales, em.gate, em.stray, em.shares, em.posteriors, likelihoods)
