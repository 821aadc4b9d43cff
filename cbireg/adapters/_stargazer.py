"""A translator for stargazer's regression tables."""

import math
from typing import Any

from cbireg._results.base import Results
from cbireg._results.regression import RegressionResults
from cbireg.exceptions import DataError


def register_stargazer() -> None:
    """Make ``Stargazer`` accept cbireg's fits to one response, alone or beside statsmodels' fits.

    The table's residual standard error is the fit's ``scale``, which outliers do not inflate in a
    robust fit. An F statistic or R² that is undefined is left blank, and an undefined p-value has
    no stars.

    stargazer prints the same degrees of freedom for F and for the residual standard error. Where
    they differ, as with clusters, F gets its own and the residual standard error is left blank. A
    fit with absorbed factors has a within R², which ``table.show_within_r2 = True`` shows.

    Examples
    --------
    >>> from stargazer.stargazer import Stargazer
    >>> from cbireg import adapters, cbi, datasets
    >>> adapters.register_stargazer()
    >>> table = Stargazer([cbi("y ~ x", datasets.load("cbi_example"))])
    >>> "Observations" in table.render_latex()
    True
    """
    import stargazer.stargazer  # noqa: F401 (its translators cannot be imported first)
    from stargazer.translators import register_class

    register_class(Results, _translate)


def _translate(results: Results) -> dict[str, Any]:
    if not isinstance(results, RegressionResults):
        raise DataError(
            f"stargazer has a column for one response, and {results.model._name} fits several. "
            "Use summary().as_latex() or cbireg.compare."
        )
    limits, absorbs = results.conf_int(), bool(results._fit.design.absorbed)
    rsquared, df = _defined(results.rsquared), results.df_resid_inference
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": {name: _defined(p) for name, p in results.pvalues.items()},
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "r2": None if absorbs else rsquared,
        "r2_adj": None if absorbs else _defined(results.rsquared_adj),
        "within_r2": rsquared if absorbs else None,
        "pseudo_r2": None,
        "resid_std_err": results.scale if df == results.df_resid else None,
        "f_statistic": _defined(results.fvalue),
        "f_p_value": _defined(results.f_pvalue),
        "degree_freedom": results.df_model,
        "degree_freedom_resid": df,
    }


def _defined(value: float) -> float | None:
    """Return None for NaN. stargazer leaves None out, but gives a p-value of NaN three stars."""
    return None if math.isnan(value) else value
