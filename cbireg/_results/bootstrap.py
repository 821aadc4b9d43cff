"""The bootstrap, stratified so that a resample is no more contaminated than the data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.linalg import make_estimable
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.caller import warn_caller
from cbireg._design.options import check_share
from cbireg._results.estimate import Estimate
from cbireg._results.model import Model
from cbireg._results.parallel import repeat
from cbireg.exceptions import CBIRegError, DataError, FitWarning

_MOST_FAILURES = 0.05


class BootstrapResults:
    """The coefficients of the refits that ``results.bootstrap()`` made.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> boot = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).bootstrap(20, progress=False)
    >>> boot.conf_int().shape
    (4, 2)
    """

    def __init__(self, draws: pd.DataFrame, reps: int) -> None:
        self._draws, self._reps = draws, reps

    def __repr__(self) -> str:
        return f"95% percentile intervals from {len(self._draws)} resamples\n{self.conf_int()}"

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients, a row per resample that could be fitted."""
        return self._draws.copy()

    @property
    def failures(self) -> int:
        """The number of resamples that could not be fitted."""
        return self._reps - len(self._draws)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient over the resamples."""
        return self._draws.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 - ``alpha`` percentile intervals, with the limits in columns 0 and 1."""
        tail = check_share("alpha", alpha) / 2
        return self._draws.quantile([tail, 1 - tail]).T.set_axis([0, 1], axis=1)


def bootstrap(
    model: Model,
    options: dict[str, Any],
    estimate: Estimate,
    reps: int,
    seed: int,
    n_jobs: int,
    progress: bool,
) -> Array:
    """Return the coefficients of each resample that could be fitted."""
    task = partial(_refit, model, options, estimate.rejected)
    outcomes = repeat(task, reps, seed, n_jobs, progress)
    errors = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(errors) == reps:
        raise DataError(f"No resample could be fitted: {errors[0]}")
    if len(errors) > _MOST_FAILURES * reps:
        warn_caller(
            FitWarning(f"{len(errors)} of {reps} resamples could not be fitted: {errors[0]}")
        )
    return np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])


def resample(x: Array, rejected: Mask, stream: np.random.Generator) -> Rows:
    """Draw the kept and the rejected rows apart, and put back any level that was missed."""
    strata = (np.flatnonzero(~rejected), np.flatnonzero(rejected))
    kept, outlying = (stream.choice(rows, len(rows)) for rows in strata)
    drawn = np.bincount(kept, minlength=len(x)) > 0
    missed = np.flatnonzero(make_estimable(x, drawn, rejected + stream.random(len(x))) & ~drawn)
    return np.concatenate([kept, outlying, missed])


def _refit(
    model: Model, options: dict[str, Any], rejected: Mask, stream: np.random.Generator
) -> Array | str:
    problem = model._design.problem
    rows = problem.order[resample(problem.x, rejected[problem.order], stream)]
    try:
        results = model._from_design(model._design.take(rows)).fit(**options)
    except CBIRegError as error:
        return str(error)
    return results._estimate.params.ravel()
