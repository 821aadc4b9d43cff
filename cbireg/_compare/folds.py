"""The folds of a cross-validation: the same for every fit, and made without random numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbireg._core.standardize import hash_rows
from cbireg._core.types import Array, Rows
from cbireg._covariance.clustered import Clustered
from cbireg._covariance.serial import Autocorrelated
from cbireg._covariance.survey import DesignBased
from cbireg._postfit.hausman import fit_estimator
from cbireg._results.base import Results
from cbireg.exceptions import DataError

_FOLDS = 10


@dataclass(frozen=True)
class Folds:
    """Observations dealt to the folds in turn, like cards."""

    units: Rows | None  # each row's group, if the errors are correlated within groups
    firsts: Rows  # the fold of each row's first observation
    counts: Array  # of its observations
    count: int  # of the folds

    @classmethod
    def of(cls, fits: list[Results]) -> "Folds":
        """Deal in the order of the response, so that each fold gets its share of the outliers."""
        design = fits[0]._design
        y, counts = design.endog[:, 0], design.counts * np.ones(len(design.index))
        # Ties are broken by the regressors, so that the order of the rows has no say.
        marks = np.sum([hash_rows([*np.array(fit._design.exog.T)]) for fit in fits], axis=0)
        order = np.lexsort((design.cases, marks, y))
        groupings = [codes for fit in fits for codes in _groupings(fit)]
        if not groupings:
            firsts = np.empty(len(y), dtype=int)
            count = min(_FOLDS, design.nobs)
            firsts[order] = (np.cumsum(counts[order]) - counts[order]) % count
            return cls(None, firsts, counts, count)
        coarsest = min(groupings, key=lambda codes: len(np.unique(codes)))
        units = np.empty(len(y), dtype=int)
        units[order] = pd.factorize(coarsest[order])[0]
        count = min(_FOLDS, int(units.max()) + 1)
        if count < 2:
            raise DataError("cross_validate needs at least 2 groups, but the errors have 1.")
        return cls(units, units % count, counts, count)

    def held_out(self, fold: int) -> Array:
        """Return how many of each row's observations a fold holds."""
        if self.units is not None:
            return self.counts * (self.firsts == fold)
        return np.ceil((self.counts - (fold - self.firsts) % self.count) / self.count)


def _groupings(fit: Results) -> list[Rows]:
    """Return the groupings within which a fit takes its errors to be correlated."""
    estimator = fit_estimator(fit._estimate)
    if isinstance(estimator, Clustered):
        return list(estimator.groups.values())
    if isinstance(estimator, DesignBased) and estimator.units is not None:
        return [estimator.units]
    if not isinstance(estimator, Autocorrelated):
        return []
    if estimator.kind == "hac-panel":
        return [estimator.units]
    return [estimator.periods * _FOLDS // (estimator.periods.max() + 1)]  # blocks of time
