"""The way in to marginaleffects, which is slow to import."""

from typing import Any

from cbireg._results.base import Results
from cbireg._results.regression import RegressionResults
from cbireg.exceptions import DataError


def for_marginaleffects(results: Results, data: Any = None) -> Any:
    """Wrap a fit for marginaleffects' ``predictions``, ``comparisons`` and ``slopes``.

    Averages are over all the rows used, rejected ones included; ``newdata`` chooses others.
    ``vcov=True`` takes the fit's covariance, and a name such as ``"HC3"`` another.

    Parameters
    ----------
    results : RegressionResults
        A fit of a formula to one response.
    data : DataFrame, optional
        The frame that was fitted. Only a fit that was loaded needs it.

    Returns
    -------
    marginaleffects.classes.ModelAbstract

    Examples
    --------
    >>> from marginaleffects import avg_slopes
    >>> from cbireg import adapters, cbi, datasets
    >>> res = cbi("y ~ np.log(x2)", datasets.load("education"))
    >>> avg_slopes(adapters.for_marginaleffects(res))["term"].to_list()
    ['x2']
    """
    if not isinstance(results, RegressionResults):
        raise DataError(f"results must be a cbireg fit to one response, not {results!r:.80}.")
    if results.model.formula is None:
        raise DataError("marginaleffects needs to know the variables: fit with a formula.")
    frame = results._fit.design.align(data)
    from cbireg.adapters._marginal_model import MarginalModel

    return MarginalModel(results, frame)
