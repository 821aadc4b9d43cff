"""The candidates for the start, and the cost by which they are compared.

No single robust estimator survives every pattern of outliers. So the start tries regression
quantiles, which need no subsets and suit any design, and an S-estimate, which resists leverage
points. Each is fitted to several pools of rows, and refined by a bisquare fit.
"""

import numpy as np
from scipy import special

from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import wls
from cbireg._core.problem import Problem, per_problem
from cbireg._core.psi import BISQUARE_TUNING, bisquare_weight
from cbireg._core.scale import (
    least_scale,
    mad_about_zero,
    near_rescale,
    rough_s_scale,
    s_tuning,
    scale_to_gap,
)
from cbireg._core.search import (
    Effort,
    central_hints,
    concentrate,
    distances,
    refit,
    smooth,
    subset_search,
    trimmed,
)
from cbireg._core.types import Array, Mask

# A row outside a candidate's pool is given this residual, so that it gets no weight.
_OUT_OF_REACH = 1e100


def regression_quantiles(
    x: Array, y: Array, starts: Array, levels: Array | float, prior: Array, h: int
) -> Array:
    """Fit s regression quantiles roughly, by a few steps of IRLS (Koenker and Bassett, 1978).

    ``x`` is (n, p) and ``starts`` is (s, 1, p). Each fit may have its own level tau in ``levels``,
    its own row of ``prior`` weights, or its own response in ``y``. A scaled residual u has the
    weight::

        (tau if u > 0, else 1 - tau) / max(|u|, 0.5)

    The scale is a third of the ``h``-th smallest absolute residual. The result is (s, 1, p).
    """
    below = 1 - levels
    rule = Weighting(
        lambda u: np.where(u > 0, levels, below) / np.maximum(np.abs(u), constants.QUANTILE_CORNER),
        prior=prior,
        rescale=lambda resid, _: least_scale(resid, h),
    )
    tol, steps = constants.CANDIDATE_TOL, constants.QUANTILE_STEPS
    return irls(x, y, starts, 1.0, rule, tol=tol, maxiter=steps).coefs


@per_problem
def within_levels(problem: Problem) -> Array:
    """Return the continuous regressors and the responses, less what the discrete columns explain.

    Each is replaced by its residuals from a median regression on the dummies and other discrete
    columns. A median regression is safe on columns without leverage points (Maronna and Yohai,
    2000), so the rare row with a far discrete value gets less weight. The result has a row for each
    regressor and then for each response, and n columns. Precision weights are not applied to it.
    """
    d, columns = problem.d, np.concatenate([problem.z.T, problem.unweigh(problem.y)])
    prior = np.maximum(np.abs(d).max(axis=1) / constants.ORDINARY_DISCRETE, 1) ** -2.0
    starts = np.zeros((len(columns), 1, d.shape[1]))
    coefs = regression_quantiles(d, columns[:, None], starts, 0.5, prior, problem.h)
    return columns - coefs[:, 0] @ d.T


def candidate_fits(problem: Problem, pools: Mask) -> Fits:
    """Return the stack of candidates. ``pools`` has a mask for each pool, the largest first.

    The starts are three regression quantiles of each pool, and an S-estimate of the smallest pool.
    Each is refined by a bisquare fit that begins with a narrow scale, that of its own nearest rows.
    Two more candidates begin with a wide scale, as an MM-estimate does. They start from the same
    S-estimate, and from the median regression of the largest pool.
    """
    x, y, p = problem.x, problem.y, problem.p
    core, count = problem.take(np.flatnonzero(pools[-1])), len(constants.QUANTILES)
    levels, rows = np.tile(constants.QUANTILES, len(pools))[:, None], np.repeat(pools, count, 0)
    first = np.tile(wls(x, y, pools[-1]), (len(levels), 1, 1))
    quantiles = regression_quantiles(x, y, first, levels, rows.astype(float), problem.h)
    inner = within_levels(problem)[:, pools[-1]] if problem.has_levels else None
    s_estimate = _s_estimate(core, quantiles[-count:], inner)

    narrow, rows = np.concatenate([quantiles, s_estimate]), np.concatenate([rows, pools[-1:]])
    resid = np.where(rows, y - narrow[:, 0] @ x.T, _OUT_OF_REACH)
    narrow_scales = scale_to_gap(resid, core.h, p)

    wide, wide_rows = np.concatenate([s_estimate, quantiles[:1]]), pools[[-1, 0]]
    wide_scales = [
        mad_about_zero((y - coefs @ x.T)[:, pool], p - 1)
        for coefs, pool in zip(wide, wide_rows, strict=True)
    ]
    starts, scales = np.concatenate([narrow, wide]), np.concatenate([narrow_scales, wide_scales])
    return refine(problem, starts, scales, np.concatenate([rows, wide_rows]))


def refine(problem: Problem, starts: Array, scales: Array, pools: Mask) -> Fits:
    """Iterate s bisquare fits together with their scales, each on its own pool of rows.

    ``starts`` is (s, 1, p), ``scales`` is (s, 1) and ``pools`` is (s, n). A scale may not fall so
    low that fewer than h rows lie near its start.
    """
    x, y = problem.x, problem.y
    least, prior = least_scale(y - starts[:, 0] @ x.T, problem.h), pools.astype(float)
    rule = Weighting(bisquare_weight, prior=prior, rescale=near_rescale(problem.p, least, prior))
    tol, steps = constants.CANDIDATE_TOL, constants.BISQUARE_STEPS
    return irls(x, y, starts, np.maximum(scales, least), rule, tol=tol, maxiter=steps)


def _s_estimate(problem: Problem, quantiles: Array, inner: Array | None) -> Array:
    """Return a rough S-estimate (Rousseeuw and Yohai, 1984), as coefficients of shape (1, 1, p).

    A short search for least trimmed squares finds the starts, and one step with bisquare weights
    follows. Small subsets of a design with dummies are nearly always singular. For such a design,
    ``inner`` is the result of `within_levels`, and only those columns are searched, as in the M-S
    estimator of Maronna and Yohai (2000).
    """
    x, n, p = problem.x, problem.n, problem.p
    resid = problem.y - quantiles[0] @ x.T
    searched, target = x, resid
    if inner is not None:
        columns = problem.weigh(np.concatenate([np.ones((1, n)), inner]))
        searched, target = columns[:-1].T, columns[-1:]
    criterion = trimmed(problem.h / n)
    nearest = criterion(np.square(problem.y - quantiles[:, 0] @ x.T))[1]
    hints = np.concatenate([central_hints(n, problem.h), nearest])
    subsets = constants.S_SUBSETS_PER_COLUMN * (searched.shape[1] + 1)
    effort = Effort(min(subsets, constants.MOST_S_SUBSETS), steps=1, finalists=8, last_steps=3)
    found = subset_search(searched, target, criterion, effort, hints=hints)
    criterion = smooth(s_tuning(1), 0.5 * (n - p) / n, steps=2)
    # The trimmed half may miss a level of a factor, so the whole model is fitted on smooth weights.
    weights = criterion(distances(searched, target, found.coefs, found.roots))[1]
    found = concentrate(x, resid, refit(x, resid, weights, criterion), criterion, constants.S_STEPS)
    return quantiles[0] + found.coefs


def candidate_costs(problem: Problem, fits: Fits, rows: Mask | slice = slice(None)) -> Array:
    """Return the cost of each fit in a stack, on m of the rows. The lowest cost is best.

    With u the residuals over the fit's scale sigma, and s the share of them that it rejects::

        free_rows * log(sigma) - log_likelihood(u) + 12 m s⁴ + 3 log(S-scale)

    The first two terms are a negative log likelihood. A narrow fit to part of a real table is often
    a little likelier than a sound fit to all of it, and the last two terms guard against that; see
    `constants.REJECTION_COST` and `constants.S_SCALE_ROWS`.
    """
    scaled, scales = fits.scaled[:, rows], fits.scale[:, 0]
    rejected = (np.abs(scaled) >= BISQUARE_TUNING).mean(axis=1)
    return (
        free_rows(problem.unweigh(problem.y[0])[rows], problem.p) * np.log(scales)
        - log_likelihood(scaled)
        + constants.REJECTION_COST * scaled.shape[1] * rejected**4
        + constants.S_SCALE_ROWS * np.log(scales * rough_s_scale(scaled, problem.p))
    )


def log_likelihood(scaled: Array) -> Array:
    """Return the log likelihood of each row of (s, m) scaled residuals u, under a mixture.

    The errors are taken to follow a t distribution on 8 df, and the outliers a Cauchy
    distribution::

        sum of log((1 - e) t8(u) + e Cauchy(u))

    e is the share of the u beyond 3.5, after they are clipped at ±100. The Cauchy has the median of
    those k values. Its scale is their median absolute deviation, and at least 1.5 + 3 / k. So rows
    that are rejected together cost less than scattered ones. That decides which rows are the
    outliers in a level of a factor that is mostly bad.
    """
    scaled = scaled.clip(-constants.FARTHEST, constants.FARTHEST)
    outlying = np.abs(scaled) >= constants.OUTLYING
    counts = outlying.sum(axis=1, keepdims=True)

    def outliers_median(values: Array) -> Array:
        ranked = np.sort(np.where(outlying, values, 2 * constants.FARTHEST))
        return ranked[np.arange(len(ranked))[:, None], counts // 2]

    offsets = np.abs(scaled - outliers_median(scaled))
    least, by_chance = constants.OUTLIER_SPREAD
    spread = np.maximum(outliers_median(offsets), least + by_chance / np.maximum(counts, 1))
    outliers = spread / np.pi / (spread * spread + offsets * offsets)
    df, share = constants.ERROR_DF, counts / scaled.shape[1]
    errors = (1 + scaled**2 / df) ** (-(df + 1) / 2) / (np.sqrt(df) * special.beta(0.5, df / 2))
    return np.log((1 - share) * errors + share * outliers).sum(axis=1)


def free_rows(response: Array, p: int) -> int:
    """Count the rows whose residuals say something about the scale.

    Any fit can pass exactly through p rows. A flat fit can pass through all the rows that share one
    response, as at a floor or a ceiling. The larger of those numbers is taken from the rows.
    """
    ranked = np.sort(response)
    ends = np.flatnonzero(ranked[1:] - ranked[:-1] > 1e-15 * np.abs(ranked[1:]))
    most_tied = int(np.diff(np.concatenate([[-1], ends, [len(ranked) - 1]])).max())
    return max(len(ranked) - max(p, most_tied), 1)
