"""The iteratively reweighted least squares engine behind every estimator."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cbireg._core.linalg import stack_solver, times
from cbireg._core.types import Array

_LONGEST_CYCLE = 12
_FAST_CONTRACTION = 0.4  # While each step is below this share of the last, X'WX is not renewed.
_ROUNDING_STEP = 0.1  # A step of more standard errors than this is never put down to rounding.


@dataclass(frozen=True)
class Weighting:
    """How residuals r become weights: ``prior * weight(r / (pi * scale))``.

    ``pi`` are the leverage weights of bounded influence regression. ``rescale(resid, scale)``
    renews the scale at each step, and ``relever(weights)`` renews ``pi``; without them, both stay
    fixed. If the iteration cycles, ``loss`` chooses the solution to report. With several responses,
    r is the length of the residual vector.
    """

    weight: Callable[[Array], Array]
    pi: Array | float = 1.0
    prior: Array | None = None
    rescale: Callable[[Array, Array], Array] | None = None
    relever: Callable[[Array], Array] | None = None
    loss: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Fits:
    """A stack of fits, with the weights and scale that belong to their coefficients."""

    coefs: Array  # (s, q, p)
    weights: Array  # (s, n)
    scale: Array  # (s, 1)
    scaled: Array  # (s, n): the residuals r / (pi * scale)
    pi: Array | float
    failure: str | None = None  # why the iteration did not converge

    def take(self, which: int) -> "Fits":
        """Return one of the fits, as a stack of one."""
        one = slice(which, which + 1)
        parts = self.coefs[one], self.weights[one], self.scale[one], self.scaled[one]
        return Fits(*parts, self.pi, self.failure)


class ModelMatrix(Protocol):
    """Model columns, which need not be a matrix. Arguments and results are stacks."""

    def fitted(self, coefs: Array) -> Array:
        """Return X times the coefficients."""

    def scores(self, values: Array) -> Array:
        """Return X' times the values."""

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map that multiplies scores by the inverse of X'WX, or nearly so."""


@dataclass(frozen=True)
class _Matrix:
    x: Array

    def fitted(self, coefs: Array) -> Array:
        return times(coefs, self.x.T)

    def scores(self, values: Array) -> Array:
        return times(values, self.x)

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        return stack_solver(self.x, weights)


class CaseWeighted:
    """Columns whose rows have case weights, scaled to mean 1 so that tolerances keep their size."""

    def __init__(self, columns: ModelMatrix, cases: Array) -> None:
        self._columns, self._cases = columns, cases / cases.mean()

    def fitted(self, coefs: Array) -> Array:
        """Return X times the coefficients."""
        return self._columns.fitted(coefs)

    def scores(self, values: Array) -> Array:
        """Return X' times the weighted values."""
        return self._columns.scores(values * self._cases)

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map from scores to a step."""
        return self._columns.solver(weights * self._cases)


def as_columns(x: Array | ModelMatrix) -> ModelMatrix:
    """Wrap a matrix."""
    return _Matrix(x) if isinstance(x, np.ndarray) else x


def irls(
    columns: Array | ModelMatrix,
    y: Array,
    start: Array,
    scale: Array | float,
    rule: Weighting,
    *,
    tol: float = 1e-9,
    maxiter: int = 1000,
) -> Fits:
    """Iterate a stack of fits from (s, q, p) coefficients, until they stop moving.

    Each step is b <- b + (X'WX)^-1 X'Wr, for the current residuals r and their weights W under the
    ``rule``. The iteration ends when no fit's step exceeds ``tol`` standard errors.

    X'WX is factorized again only while the steps shrink slowly. That leaves the solution the same,
    and most steps then cost n p operations and not n p².
    """
    x = as_columns(columns)
    scales = np.zeros((len(start), 1)) + np.asarray(scale).reshape(-1, 1)
    fits, resid = _weigh(x, y, start, scales, rule.pi, rule)
    recent: deque[Fits] = deque(maxlen=_LONGEST_CYCLE)
    solver = x.solver(fits.weights)
    last = np.inf
    for iteration in range(maxiter):
        resid *= fits.weights[:, None, :]
        score = x.scores(resid)
        step, size = _step(score, solver, fits.scale)
        if size > max(_FAST_CONTRACTION * last, tol):
            solver = x.solver(fits.weights)
            step, size = _step(score, solver, fits.scale)
        pi = fits.pi if rule.relever is None else rule.relever(fits.weights[0])
        before, last = fits, size
        fits, resid = _weigh(x, y, fits.coefs + step, fits.scale, pi, rule)
        drift = 0.0
        if rule.rescale is not None and size <= max(tol, _ROUNDING_STEP):
            drift = np.abs(fits.scale / before.scale - 1).max()
        if rule.relever is not None:
            drift = max(drift, np.abs(pi - before.pi).max())
        if max(size, drift) <= tol or _at_rounding_level(step, fits.coefs, size, drift):
            return fits
        if rule.loss is not None and iteration > _LONGEST_CYCLE:
            cycle = _cycle(recent, fits, step)
            if cycle:
                why = f"IRLS cycles between {len(cycle)} solutions; the best one is reported"
                return replace(_best_of_cycle(x, y, cycle, rule), failure=why)
            recent.append(fits)
    return replace(fits, failure=f"IRLS did not converge in {maxiter} iterations")


def _weigh(
    x: ModelMatrix, y: Array, coefs: Array, scale: Array, pi: Array | float, rule: Weighting
) -> tuple[Fits, Array]:
    """Return the fits at some coefficients, with their weights, and their (s, q, n) residuals."""
    resid = y - x.fitted(coefs)
    length = resid[:, 0] if resid.shape[1] == 1 else np.linalg.norm(resid, axis=1)
    if rule.rescale is not None:
        scale = rule.rescale(length, scale)
    scaled = length / scale
    if isinstance(pi, np.ndarray) or pi != 1:
        scaled /= pi
    weights = rule.weight(scaled)
    if rule.prior is not None:
        weights = weights * rule.prior
    return Fits(coefs, weights, scale, scaled, pi), resid


def _step(score: Array, solver: Callable[[Array], Array], scale: Array) -> tuple[Array, float]:
    """Return each fit's step d, and the largest sqrt(d'X'WX d) / sigma, in standard errors."""
    step = solver(score)
    squares = np.vecdot(step.reshape(len(step), -1), score.reshape(len(step), -1))
    return step, float(np.abs(squares / np.square(scale[:, 0])).max()) ** 0.5


def _at_rounding_level(step: Array, coefs: Array, size: float, drift: float) -> bool:
    """Tell whether the steps are down to the rounding error of the coefficients.

    If the errors are tiny beside the signal, such steps can still exceed the tolerance for ever.
    """
    return (
        max(size, drift) < _ROUNDING_STEP and np.abs(step).max() <= 1e-14 * np.abs(coefs).max() > 0
    )


def _cycle(recent: deque[Fits], fits: Fits, step: Array) -> list[Fits]:
    """Return the fits of the cycle that ``fits`` closes, if it closes one."""
    for period, earlier in enumerate(reversed(recent), start=1):
        if period > 1 and np.abs(fits.coefs - earlier.coefs).max() < 1e-7 * np.abs(step).max():
            return list(recent)[-period:]
    return []


def _best_of_cycle(x: ModelMatrix, y: Array, cycle: list[Fits], rule: Weighting) -> Fits:
    """Return the solution of least loss among those through which the iteration cycles.

    Each is judged with the scale and the weights that produced it, which are those of the step
    before.
    """
    fixed, loss = replace(rule, rescale=None), rule.loss or np.square
    solutions = [
        replace(_weigh(x, y, fit.coefs, cause.scale, cause.pi, fixed)[0], weights=cause.weights)
        for cause, fit in zip(cycle, [*cycle[1:], cycle[0]], strict=True)
    ]
    return min(solutions, key=lambda fit: loss(fit.scaled).sum())
