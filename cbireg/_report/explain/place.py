"""Where rejected rows lie, in words."""

import numpy as np

from cbireg._core.types import Array, Mask, Rows
from cbireg._fit.fitted import Fitted
from cbireg._report.names import row_names
from cbireg._text import figure, first_few, label, to_error

_NEAR_WORST = 0.8  # of the largest median residual among the responses


def place(fit: Fitted, rows: Mask, resid: Array) -> str:
    """Say how far from the fit a group lies, and on which side. ``resid`` is in sigma."""
    unit = "σ" if fit._estimate.resid_root.any() else ""
    names, above, below = fit._design.endog_names, resid[resid >= 0], -resid[resid < 0]
    if len(names) == 1 and len(above) and len(below):
        return (
            f"on both sides of the fit: {len(above):,} above ({_span(above, unit)}) and "
            f"{len(below):,} below ({_span(below, unit)})"
        )
    sizes = np.abs(resid)
    median, span = figure(np.median(sizes), 2) + unit, _span(sizes, unit)
    spread = f" (median; {span})" if span != median else ""
    if len(names) == 1:
        return f"{median} {'above' if len(above) else 'below'} the fit{spread}"
    each = fit._residuals()[:, rows]
    scaled = np.nan_to_num(np.median(np.abs(each), axis=1) / np.asarray(fit.scale))
    worst = np.flatnonzero(scaled >= _NEAR_WORST * scaled.max())
    side = "above" if (each[worst] > 0).all() else "below" if (each[worst] < 0).all() else "off"
    responses = first_few([names[which] for which in worst], 3)
    return f"{side} the fit, most of all in {responses}, at a distance of {median}{spread}"


def _span(sizes: Array, unit: str) -> str:
    return " to ".join(dict.fromkeys(figure(end, 2) + unit for end in (sizes.min(), sizes.max())))


def observed_and_fitted(fit: Fitted, rows: Rows) -> list[str]:
    """Return a line for each row, on the response in which it lies farthest from the fit."""
    design, scales = fit._design, np.atleast_1d(fit.scale)
    resid, fitted = fit._residuals()[:, rows], fit._fitted(design.exog)[:, rows]
    worst = np.nan_to_num(np.abs(resid) / scales[:, None]).argmax(axis=0)
    lines = []
    for at, (name, which) in enumerate(zip(row_names(design, rows), worst, strict=True)):
        # Each value has the digits that show the residual, or sigma if that is smaller.
        unit = min(abs(resid[which, at]), scales[which] or np.inf)
        observed = design.endog[rows[at], which]
        exact = f"{observed:.6g}"
        shown = exact if float(exact) == observed else to_error(observed, unit, 2)
        lines.append(
            f"Row {label(name)}: {design.endog_names[which]} is {shown}, and the fit gives "
            f"{to_error(fitted[which, at], unit, 2)}"
        )
    return lines
