"""The table of ``suspect_values``."""

import numpy as np
import pandas as pd

from cbireg._causes.findings import Diagnosis
from cbireg._fit.fit import Fit
from cbireg.exceptions import OptionError


def require_one_response(fit: Fit, method: str) -> None:
    """Refuse a fit to several responses."""
    if len(names := fit.design.endog_names) > 1:
        raise OptionError(
            f"{method} needs a fit to one response, but this one has {len(names)}. Fit "
            f"{names[0]!r} and each of the others alone."
        )


def suspect_table(fit: Fit) -> pd.DataFrame:
    """Return a line for each wrong value in the rejected rows."""
    require_one_response(fit, "suspect_values")
    rows, values = np.arange(0), np.zeros(0)
    found = Diagnosis([], [], rows, rows, rows, values, values, values)
    found = fit.diagnosers[0].whole if fit.diagnosers else found
    causes = [*(slip.cause for slip in found.slips), "code", "unknown"]
    columns = {
        "row": fit.design.index[found.rows].to_flat_index(),
        "variable": pd.Index(found.names, dtype=str).take(found.variables),
        "value": found.values,
        "expected": found.expected,
        "cause": pd.Index(causes).take(found.causes),
        "mended": found.mended,
    }
    return pd.DataFrame(columns)
