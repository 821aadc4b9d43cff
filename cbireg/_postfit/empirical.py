"""Prediction limits from the residuals' own distribution, for ``errors="empirical"``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cbireg._absorb.columns import absorbed_variances, within
from cbireg._absorb.solver import FOR_ROWS
from cbireg._core.linalg import leverages
from cbireg._core.types import Array
from cbireg._covariance.equations import ALONE
from cbireg._fit.fit import Fit
from cbireg._options import check_share
from cbireg._storable import Storable
from cbireg.exceptions import DataError

_FEWEST_ROWS = 5
_TAIL_ROWS = 5  # The tail beyond the last residual is as long as that of this many before it.


@dataclass(frozen=True)
class EmpiricalLimits(Storable):
    """Stands in for the ``conf_int`` of m predictions of q responses, in which q varies fastest."""

    mean: Array
    se_mean: Array
    se_obs: Array
    df: float
    scores: Array  # (q, n): each response's standardized errors of prediction, in order
    cases: Array  # (q, n): how many cases each stands for

    def __call__(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return the limits for the mean, from the t distribution, or for an observation."""
        tail = check_share("alpha", alpha) / 2
        if not obs:
            half = special.stdtrit(self.df, 1 - tail) * self.se_mean
            return np.column_stack([self.mean - half, self.mean + half])
        ends = [
            (
                -_upper_quantile(-scores[::-1], cases[::-1], tail),
                _upper_quantile(scores, cases, tail),
            )
            for scores, cases in zip(self.scores, self.cases, strict=True)
        ]
        ratios = np.tile(ends, (len(self.mean) // len(ends), 1))
        return np.asarray(self.mean[:, None] + self.se_obs[:, None] * ratios)


def _upper_quantile(scores: Array, cases: Array, tail: float) -> float:
    """Return the least score that a new one exceeds with a probability of at most ``tail``.

    For the k-th largest of n exchangeable scores, that probability is k / (n + 1), as in conformal
    prediction. Beyond the largest, the tail is taken to be exponential.
    """
    above = np.cumsum(cases[::-1])
    rank = tail * (above[-1] + 1)
    if rank >= 1:
        return float(scores[::-1][above.searchsorted(np.floor(rank + 1e-9))])
    last = scores[-min(_TAIL_ROWS, len(scores) // 2) - 1 :]
    return float(scores[-1] - np.mean(last[1:] - last[0]) * np.log(rank))


@np.errstate(all="ignore")
def prediction_scores(fit: Fit) -> tuple[Array, Array]:
    """Return each row's standardized error of prediction from the other rows, sorted by response.

    With the robustness weight w, the residual r and h = x'(X'WX)^-1 x, that is::

        r / (sigma sqrt((1 - w h) (1 + h - w h)))

    The rejected rows count, since new rows have outliers too, but not those with a suspect value.
    With the scores come their case weights.
    """
    problem = fit.design.problem
    rows, cases = problem.order, np.broadcast_to(problem.cases, problem.n)
    weights = fit.weights[rows]
    inner = within(problem, weights * cases)
    h = leverages(inner.x, weights * cases) + absorbed_variances(inner, FOR_ROWS)
    free = 1 - weights * h * cases / problem.counts
    usable = (free > ALONE) & np.isfinite(h)
    if np.count_nonzero(usable) < _FEWEST_ROWS:
        raise DataError(f'errors="empirical" needs at least {_FEWEST_ROWS} rows with a residual.')
    resid = fit.standardized_residuals() if fit.has_scale else fit.weighted_residuals()
    scores = (resid[:, rows] / np.sqrt(free * (free + h)))[:, usable]
    order = np.argsort(scores, axis=1)
    return np.take_along_axis(scores, order, axis=1), cases[usable][order]
