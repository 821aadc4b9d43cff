"""The lines of the populations in the user's units, with their standard errors."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.problem import error_unit
from cbireg._core.types import Array, Rows
from cbireg._covariance.equations import Equations
from cbireg._fit.fit import Fit
from cbireg._populations.influence import line_influences
from cbireg._populations.mixture import likeliest

_MOST_LINES = 3
_TOL, _MOST_STEPS, _MOST_CELLS = 1e-3, 200, 10_000_000


@dataclass(frozen=True)
class Lines:
    """k lines, the largest first."""

    params: Array  # (k, p)
    cov: Array  # (k p, k p)
    scales: Array
    probabilities: Array  # (k, n)
    labels: Rows

    @property
    def errors(self) -> Array:
        """The (k, p) standard errors."""
        return np.sqrt(self.cov.diagonal()).reshape(self.params.shape)


def find_lines(fit: Fit) -> Lines:
    """Return the lines of the best mixture, or the fit itself if one line is enough."""
    search = fit.population_search(hurried=False)
    if (found := search.best(_MOST_LINES)) is None:
        root, kept = fit.estimate.response_root(0), ~fit.rejected
        return Lines(fit.params, root @ root.T, fit.scales, 1.0 * kept[None], 1 * kept)
    problem = search.problem
    steps = int(np.clip(_MOST_CELLS // problem.n, 8, _MOST_STEPS))
    sample, found = search.on_all_rows(found, steps, _TOL * max(1, problem.n / 1000))
    by_line = line_influences(sample, found).reshape(problem.n, -1, problem.p)
    influences = problem.user_directions(by_line).reshape(problem.n, -1) * problem.y_map.spread[0]
    sizes = found.posteriors[0] @ sample.cases
    enlarged = np.sqrt(sizes / (sizes - 2 * problem.p)).repeat(problem.p)
    probabilities = problem.user_rows(found.posteriors[0].T).T
    return Lines(
        problem.user_coefs(found.coefs[0]),
        _sandwich(fit, influences * enlarged),
        found.scales[0] * error_unit(problem)[0],
        probabilities,
        likeliest(probabilities),
    )


def _sandwich(fit: Fit, influences: Array) -> Array:
    """Sum the products of the rows' influences, within any clusters or lags that the fit has."""
    problem, ones = fit.design.problem, np.ones(len(influences))
    estimator = fit.sandwich_estimator()
    if estimator is None or not (fit.cov_kind.correlated or fit.design.sampled):
        weights = problem.cases * problem.cases / problem.counts * ones
        return np.asarray((influences.T * weights) @ influences)
    pattern = Equations(problem.x, ones, ones, ones, 1.0, problem.order)
    meats = estimator.meats(pattern.with_cases(problem.cases, problem.counts))
    return np.asarray(np.sum([meat.cross(influences) for meat in meats], axis=0))
