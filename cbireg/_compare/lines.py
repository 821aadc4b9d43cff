"""Every fit's line along one variable, with the other variables at the same values for all."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array
from cbireg._fit.fit import Fit
from cbireg._formula.variables import model_variables
from cbireg._postfit.axis import Axis
from cbireg._postfit.cells import reference_grid
from cbireg._postfit.effect import Effect
from cbireg._postfit.grid import Grid
from cbireg._results.base import Results
from cbireg.exceptions import DataError, OptionError


@dataclass(frozen=True)
class Line:
    """One fit's means at the points of a variable."""

    along: Axis
    means: Array


def leading_fit(fits: Mapping[str, Any], variable: str | None, response: str | None) -> str:
    """Name the fit that places the rows: the last CBI fit, or robust one, with the variable."""
    ours = {name: fit._fit for name, fit in fits.items() if isinstance(fit, Results)}
    if not ours:
        raise DataError("plot_fit needs at least one fit of cbireg's, to read the variables from.")
    responses = {
        name: fit.design.endog_names[fit.response_number(response)] for name, fit in ours.items()
    }
    if len(set(responses.values())) > 1:
        raise DataError(
            f"The fits have different responses: {', '.join(dict.fromkeys(responses.values()))}."
        )

    def rank(name: str) -> tuple[bool, ...]:
        fit = ours[name]
        has_it = variable is None or variable in model_variables(fit.design)
        return has_it, fit.method == "CBI", fit.method != "OLS"

    return max(reversed(ours), key=rank)


def lines_along(
    fits: Mapping[str, Any],
    lead: Fit,
    grid: Grid,
    variable: str,
    response: str | None,
    data: Any,
) -> dict[str, Line]:
    """Return each fit's line on the leading fit's ``grid``. One without the variable is flat."""
    lines = {}
    for name, fit in fits.items():
        if isinstance(fit, Results):
            own = _matched(reference_grid(fit._fit, None, data), grid, variable)
            which = fit._fit.response_number(response)
            effect = Effect.of(fit._fit, own, variable, None, which, None)
            lines[name] = Line(effect.along, effect.means[0])
        else:
            lines[name] = Line(
                grid.axes[variable], grid.columns([variable]) @ _coefficients(name, fit, lead)
            )
    return lines


def use_other_rows(fits: Mapping[str, Any], lead: Fit) -> bool:
    """Tell whether any fit has a row that the leading one lacks."""
    ours = (fit._fit.design.index for fit in fits.values() if isinstance(fit, Results))
    return not all(index.isin(lead.design.index).all() for index in ours)


def _matched(own: Grid, lead: Grid, variable: str) -> Grid:
    """Give a grid the leading one's points, for each variable that both take in the same way."""
    own = replace(own, axes={variable: lead.axes[variable]} | own.axes)
    for name, axis in lead.axes.items():
        if name not in own.axes or (name in lead.design.absorbed and not axis.is_given):
            continue
        if axis.is_given and name != variable:
            own = own.at(name, axis.labels)
        elif own.axes[name].levels is None or axis.levels is not None:
            with suppress(OptionError):  # a fit to other rows may lack a level, and keeps its own
                own = own.at(name, axis.labels)
    return own


def _coefficients(name: str, fit: Any, lead: Fit) -> Array:
    """Return another package's coefficients on the leading fit's columns, if they are those."""
    design, params = lead.design, pd.Series(getattr(fit, "params", np.nan))
    fitted = pd.Series(getattr(fit, "fittedvalues", np.nan))
    coefs = params.reindex(design.exog_names, fill_value=0.0).to_numpy()
    same_rows = not (design.aliases or design.absorbed) and fitted.index.equals(design.index)
    endog = np.ravel(getattr(getattr(fit, "model", None), "endog", np.nan))
    same_rows = same_rows and np.allclose(endog, design.endog[:, 0])
    if not (same_rows and np.allclose(design.exog @ coefs, fitted, atol=1e-8 * fitted.abs().max())):
        raise DataError(
            f"plot_fit cannot draw {name!r}. A fit of another package must be linear in the terms "
            f"of the {lead.method} fit, with its rows and its response."
        )
    return coefs
