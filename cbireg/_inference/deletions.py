"""Refits without each row, or each group of rows, in turn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.columns import absorbed_variances
from cbireg._absorb.leverage import FOR_SUMS
from cbireg._caller import warn_caller
from cbireg._core.linalg import gram, inverse_root
from cbireg._core.problem import problem_coefs
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Rows
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate
from cbireg._fit.refits import Refit, Refitter
from cbireg._options import check_count
from cbireg._parallel import run_each
from cbireg.exceptions import DataError, FitWarning

# By default there are as many refits as hold this many rows in all, within these limits.
_REFITTED_ROWS, _FEWEST_REFITS, _MOST_REFITS = 2_000_000, 100, 500


@dataclass(frozen=True)
class LeftOut:
    """The outcome of leaving out each of some rows or groups."""

    labels: pd.Index
    outcomes: list[Refit | str]  # text says why a refit failed
    total: int  # the number of rows or groups, refitted or not
    influential: int  # how many were chosen for their influence, unless all were refitted


@dataclass(frozen=True)
class _Without:
    refitter: Refitter
    units: Rows

    def __call__(self, unit: int) -> Refit | str:
        return self.refitter(self.refitter.model._design, self.units != unit)


def delete_each(
    refitter: Refitter,
    estimate: Estimate,
    groups: Any,
    *,
    max_refits: int | None,
    n_jobs: int,
    progress: bool,
) -> LeftOut:
    """Refit without each row or group; of too many, the most influential and a sample."""
    design = refitter.model._design
    units, labels = _read_units(design, groups)
    if max_refits is None:
        max_refits = min(max(_REFITTED_ROWS // len(units), _FEWEST_REFITS), _MOST_REFITS)
    chosen, influential = np.arange(len(labels)), 0
    if len(labels) > check_count("max_refits", max_refits, 1):
        with np.errstate(all="ignore"):
            ranked = np.argsort(-_influence(design, estimate, units), kind="stable")
        influential = (max_refits + 1) // 2
        rest = ranked[influential:]
        sample = rest[spread_rows(len(rest), max_refits // 2)] if max_refits > 1 else rest[:0]
        chosen = np.sort(np.append(ranked[:influential], sample))
    outcomes = run_each(_Without(refitter, units), chosen.tolist(), n_jobs, progress)
    if all(isinstance(outcome, str) for outcome in outcomes):
        raise DataError(f"No refit could be made: {outcomes[0]}")
    return LeftOut(labels[chosen], outcomes, len(labels), influential)


def _read_units(design: Design, groups: Any) -> tuple[Rows, pd.Index]:
    """Return each row's group as a code, and the groups' labels. By default a row is its own."""
    if groups is None:
        return np.arange(len(design.index)), design.index
    ids = design.one_factor(groups, "groups")
    for warning in ids.warnings:
        warn_caller(FitWarning(warning))
    codes, by_first_row = pd.factorize(ids.levels.values)
    if len(by_first_row) < 2:
        raise DataError("groups has one value, so leaving it out leaves no rows.")
    return codes, ids.levels.labels(ids.name)[by_first_row]


def _influence(design: Design, estimate: Estimate, units: Rows) -> Array:
    """Return Cook's distance, up to a factor, of each unit in least squares at the fit's weights.

    That is the squared length of the unit's sum of w r x / (1 - h), in whitened coordinates.
    """
    problem = design.problem
    weights = estimate.weights[problem.order] * problem.cases
    kept = np.flatnonzero(weights > 0)
    white = problem.x[kept] @ inverse_root(gram(problem.x, weights))
    absorbed = absorbed_variances(problem, FOR_SUMS)[kept]
    hat = np.minimum(weights[kept] * (np.vecdot(white, white) + absorbed), 1 - 1e-8)
    resid = problem.y[:, kept] - problem_coefs(problem, estimate.params) @ problem.x[kept].T
    codes, count = units[problem.order[kept]], units.max() + 1
    totals = (
        np.bincount(codes, score * column, count)
        for score in resid * weights[kept] / (1 - hat)
        for column in white.T
    )
    return np.asarray(sum(total * total for total in totals))
