"""The adjustment of p-values for the number of tests."""

from typing import Any

import numpy as np

from cbireg._core.types import Array
from cbireg.exceptions import OptionError

_ADJUSTMENTS = {
    "hs": "Holm-Šidák",
    "b": "Bonferroni",
    "bonf": "Bonferroni",
    "fdr_bh": "Benjamini-Hochberg",
    "fdr_by": "Benjamini-Yekutieli",
}


def adjusted(pvalues: Array, method: Any, alpha: float) -> tuple[Array, Array]:
    """Return which hypotheses to reject, and p-values adjusted for their number.

    A p-value of NaN stays, and is not counted, as no test was made.
    """
    from statsmodels.stats.multitest import multipletests

    tested = ~np.isnan(pvalues)
    reject, raised = np.zeros(len(pvalues), dtype=bool), np.full(len(pvalues), np.nan)
    family = pvalues[tested] if tested.any() else [1.0]  # multipletests fails on an empty one
    try:
        with np.errstate(divide="ignore"):
            reject[tested], raised[tested] = multipletests(family, alpha, method)[:2]
    except (ValueError, AttributeError):
        raise OptionError(
            "method must be one that statsmodels' multipletests knows, such as 'bonf', 'holm', "
            f"'hs' or 'fdr_bh', not {method!r}."
        ) from None
    return reject, raised


def adjustment_name(method: str) -> str:
    """Return a reader's name for one of the methods of statsmodels' ``multipletests``."""
    return _ADJUSTMENTS.get(method.lower(), method.title())
