"""The wild bootstrap, which keeps the design and its outliers as they are.

Drawing whole rows could give a resample more outliers than the estimator survives. It also
repeats rows, which a high-breakdown fit to a small sample takes for an exact fit.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.linalg import leverages
from cbireg._core.types import Array
from cbireg._design.caller import warn_caller
from cbireg._design.options import check_share
from cbireg._inference.estimate import Estimate
from cbireg._inference.model import Model
from cbireg._inference.parallel import repeat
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
    problem, kept = model._design.problem, ~estimate.rejected
    with np.errstate(all="ignore"):
        hat = problem.user_rows(np.minimum(leverages(problem.x, kept[problem.order]), 1))
    task = partial(_refit, model, options, estimate, hat[kept])
    outcomes = repeat(task, reps, seed, n_jobs, progress)
    errors = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(errors) == reps:
        raise DataError(f"No resample could be fitted: {errors[0]}")
    if len(errors) > _MOST_FAILURES * reps:
        warn_caller(
            FitWarning(f"{len(errors)} of {reps} resamples could not be fitted: {errors[0]}")
        )
    return np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])


def _refit(
    model: Model, options: dict[str, Any], estimate: Estimate, hat: Array, rng: np.random.Generator
) -> Array | str:
    design, kept = model._design, ~estimate.rejected
    fitted = design.exog[kept] @ estimate.params.T
    flipped = (design.endog[kept] - fitted) * rng.choice([-1, 1], (len(hat), 1))
    # A residual lacks the share h of the error variance that its own row absorbed.
    absorbed = np.sqrt(hat)[:, None] * rng.normal(size=fitted.shape) @ estimate.resid_root.T
    endog = design.endog.copy()
    endog[kept] = fitted + flipped + absorbed
    try:
        results = model._from_design(replace(design, endog=endog)).fit(**options)
    except CBIRegError as error:
        return str(error)
    return results._estimate.params.ravel()
