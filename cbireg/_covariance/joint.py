"""The sandwich covariance of the coefficients of several responses, with the terms across them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbireg._core.types import Array
from cbireg._covariance.equations import Equations
from cbireg._covariance.sandwich import SandwichEstimator

_NULL = 1e-12  # An eigenvalue below this share of the largest is rounding error.


def joint_root(
    estimator: SandwichEstimator, each: Sequence[Equations], roots: Sequence[Array], errors: Array
) -> Array:
    """Return a (q, p, k) root of the covariance of all the coefficients of q responses.

    ``each`` has the equations of every response, which differ only in their scores and mean
    squares. ``roots`` are the roots of their own sandwiches, and ``errors`` is a (q, q) root of the
    covariance of a row's scores.

    With K the meat that scores of 1 would give, and u the rows' moves B x * score for all the
    responses side by side, the joint sandwich is S = u'Ku. Some estimators then change a response's
    own sandwich V further, as for leverage. So each response's rows of the root are multiplied by
    V^(1/2) S^(-1/2), for its block of S. That keeps the correlations across the responses, and
    gives every one the covariance that it would have alone.

    An estimator that pools the rows takes the errors' own correlations instead, if there are under
    two rows for each coefficient. S would then be mostly noise.
    """
    first, q, p = each[0], len(each), each[0].x.shape[1]
    unit = np.linalg.norm(errors, axis=1, keepdims=True)
    if estimator.pools and 2 * q * p > first.count:
        blocks = np.kron(errors / unit, np.eye(p)).reshape(q, p, -1)
    else:
        scores = np.array([equations.scores for equations in each]) / unit
        root = _power(_joint_sandwich(estimator, first, scores, errors / unit), 0.5)
        blocks = np.array([_power(b @ b.T, -0.5) @ b for b in root.reshape(q, p, -1)])
    owns = [np.linalg.solve(first.whitener, root) for root in roots]
    return np.array([first.whitener @ _power(own @ own.T, 0.5) for own in owns]) @ blocks


def hotelling_lawley(rank: int, responses: int, df: float) -> tuple[float, float]:
    """Return what Wald's statistic is divided by to give an F, and that F's denominator df.

    If k constraints are put on each of m ``responses``, the ``rank`` is k m, and Wald's statistic
    is df times the Hotelling-Lawley trace U of MANOVA. With s = min(k, m) and
    d = s (df - m - 1) + 2, the F is d U / (s k m), on k m and d degrees of freedom. That is exact
    for least squares if s = 1. For one response it is Wald's statistic over k.
    """
    if responses == 1:
        return rank, df
    s = min(rank / responses, responses)
    spare = s * (df - responses - 1) + 2
    return df * s * rank / spare if spare > 0 else np.nan, max(spare, 1)


def _joint_sandwich(
    estimator: SandwichEstimator, equations: Equations, scores: Array, errors: Array
) -> Array:
    """Return the (q p, q p) S of `joint_root` in the working coordinates, for (q, n) scores."""
    n, p = equations.x.shape
    moves = equations.x @ equations.whitener @ equations.bread(steady=estimator.pools)
    side_by_side = np.hstack([moves * column[:, None] for column in scores])
    pattern = estimator.meats(replace(equations, scores=np.ones(n), mean_square=0.0))
    # This is what an estimator adds whatever the residuals are, as for a row fitted exactly.
    added = estimator.meats(replace(equations, scores=np.zeros(n), mean_square=1.0))
    sandwich = np.sum([meat.cross(side_by_side) for meat in pattern], axis=0)
    sandwich += np.kron(errors @ errors.T, np.sum([meat.cross(moves) for meat in added], axis=0))
    if not estimator.pools:
        return np.asarray(sandwich)
    # It moves the small variances toward those that one covariance of the errors would give.
    white = np.kron(np.linalg.pinv(errors, _NULL**0.5), np.eye(p))
    values, axes = np.linalg.eigh(white @ sandwich @ white.T)
    axes = np.kron(errors, np.eye(p)) @ axes
    return axes * estimator.effect_variances(values, lambda: np.ones(len(values))) @ axes.T


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric matrix, whose negative eigenvalues count as 0."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _NULL * max(values[-1], 0)
    return np.asarray(vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T)
