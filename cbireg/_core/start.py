"""A high-breakdown first fit, and the rows that can be trusted to describe the trend."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.irls import Weighting, irls
from cbireg._core.linalg import leverages, make_estimable, tame_weights, wls
from cbireg._core.problem import Problem, per_problem
from cbireg._core.projections import separated_rows
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import median_size, near_rescale, near_scale
from cbireg._core.search import Effort, central_hints, distances, half_size, subset_search, trimmed
from cbireg._core.types import Array, Mask, Rows

_SAMPLE_ROWS = 500
_SAMPLE_ROWS_PER_COLUMN = 12
# A fit found without the separated rows may have this many times the best trimmed scale.
# Any finite bound passes the breakdown point of LTS on to it.
_MOST_SCALE_RATIO = 10.0
_LEVEL_PASSES = 2
_FAINT = 1e-3  # a weight that counts only where a level has no other rows
_MOST_REPEATED = 0.1


@dataclass(frozen=True)
class Start:
    """The first fit. It is made on ``rows``, which are all of them unless n is large."""

    rows: Rows
    coefs: Array  # (1, p)
    trusted: Mask  # of ``rows``: near the fit, and in no separated group
    apart: Mask  # of ``rows``: in a separated group


def sample_size(p: int) -> int:
    """Return how many rows are searched and clustered at most."""
    return max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * p)


@per_problem
def robust_start(problem: Problem) -> Start:
    """Fit LTS without the separated groups, then smooth it with a bisquare fit."""
    rows = problem.sample(sample_size(problem.p))
    sample = problem.take(rows)
    x, y, p = sample.x, sample.y, sample.p
    if sample.has_levels:
        coefs, apart = _fit_with_levels(sample)
    else:
        coefs, apart = _fit_continuous(x, sample.z, y)
    resid = (y - coefs @ x.T)[0]
    prior = make_estimable(x, ~apart, np.abs(resid)) if apart.any() else ~apart
    scale = near_scale(resid[prior], half_size(int(prior.sum()), p), p)
    rule = Weighting(bisquare_weight, prior=prior, rescale=near_rescale(resid, p, prior))
    fit = irls(x, y, coefs[None], scale, rule, tol=0.02, maxiter=50)
    trusted = make_estimable(x, fit.weights[0] > 0, np.abs(fit.sizes[0]))
    return Start(rows, fit.coefs[0], trusted, ~prior)


def _fit_continuous(x: Array, z: Array, y: Array) -> tuple[Array, Mask]:
    """Return a trimmed fit and the separated rows that it left out."""
    n, p = x.shape
    h = half_size(n, p)
    coefs, objective = _trimmed_fit(x, y)
    apart = separated_rows(np.column_stack([z, (y - coefs @ x.T)[0]]), h)
    if apart.any():
        rival, _ = _trimmed_fit(x[~apart], y[:, ~apart])
        reached, _ = trimmed(h / n)(distances(x, y, rival[None], np.ones((1, 1, 1))))
        if reached[0] <= _MOST_SCALE_RATIO**2 * objective:
            return rival, apart
    return coefs, np.zeros(n, dtype=bool)


def _trimmed_fit(x: Array, y: Array) -> tuple[Array, float]:
    n, p = x.shape
    h = half_size(n, p)
    effort = Effort(starts=min(20 * p + 20, 200), steps=1, finalists=8, last_steps=4)
    # Least squares passes between two parallel groups, so its residuals' signs part them.
    ranks = np.argsort(np.argsort(y[0] - wls(x, y[0], np.ones(n)) @ x.T))
    hints = np.concatenate([central_hints(n, h), [ranks < h, ranks >= n - h]])
    found = subset_search(x, y, trimmed(h / n), effort, hints=hints)
    return found.coefs[0], float(found.objective[0])


def _fit_with_levels(problem: Problem) -> tuple[Array, Mask]:
    """Alternate L1 on the discrete columns with the trimmed fit on the continuous ones.

    Subsets of a design with dummies are nearly always singular, and dummies have no
    leverage for L1 to fear (Maronna and Yohai, 2000).
    """
    y, typical = problem.y, tame_weights(problem.x)
    z, d = (problem.weigh(part.T).T for part in _split_off_interactions(problem, typical))
    prior = _bounding_weights(d)
    fitted = _l1_fitted(problem.x, y, _bounding_weights(np.column_stack([d, z])))
    apart = np.zeros(problem.n, dtype=bool)
    if z.size:
        within = (z.T - _l1_fitted(d, z.T, prior)).T
        x = np.column_stack([problem.weigh(np.ones(problem.n)), within])
        for _ in range(_LEVEL_PASSES):
            coefs, apart = _fit_continuous(x, within, y - fitted)
            fitted += coefs[:, 1:] @ z.T
            fitted += _l1_fitted(d, y - fitted, prior * _FAINT**apart)
    if problem.z.size:
        # Where leverage points outnumber a level's other rows, they look central within it.
        remote = separated_rows(problem.z, problem.h)
        if 2 * (remote & _far(y - fitted, problem.p)).sum() > remote.sum():
            fitted += _l1_fitted(d, y - fitted, prior * _FAINT**remote)
            apart = remote | (apart & _far(y - fitted, problem.p))
            apart = apart if (~apart).sum() >= problem.h else remote
    return wls(problem.x, fitted, typical), apart


def _bounding_weights(columns: Array) -> Array:
    """Return weights that bound the leverage of standardized columns, one at a time."""
    return np.maximum(np.abs(columns).max(axis=1) / 3, 1) ** -2.0


def _far(resid: Array, p: int) -> Mask:
    return np.abs(resid[0]) > 3 * median_size(resid[0], p - 1)


def _split_off_interactions(problem: Problem, weights: Array) -> tuple[Array, Array]:
    """Count as discrete a regressor that the discrete columns repeat in many rows.

    In ``x * group``, x has a slope of its own in the first group alone.
    """
    z, d = problem.z, problem.d
    if not z.size:
        return z, d
    repeated = np.abs(z.T - wls(d, z.T, weights) @ d.T) < 1e-7
    shared = leverages(d, np.ones(problem.n)) < 0.999
    tied = (repeated & shared).mean(axis=1) > _MOST_REPEATED
    return z[:, ~tied], np.column_stack([d, z[:, tied]])


def _l1_fitted(d: Array, targets: Array, prior: Array) -> Array:
    """Return the L1 fit of each row of ``targets`` on the columns ``d``."""
    rule = Weighting(
        lambda u: 1 / np.maximum(np.abs(u), 0.05),
        prior=prior,
        rescale=lambda r, _: median_size(r, d.shape[1] - 1)[:, None],
    )
    start = np.zeros((len(targets), 1, d.shape[1]))
    fit = irls(d, targets[:, None, :], start, 1.0, rule, tol=0.05, maxiter=40)
    return fit.coefs[:, 0] @ d.T
