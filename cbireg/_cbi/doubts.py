"""The doubt that is the default variant's own."""

import numpy as np

from cbireg._cbi.trace import Trace
from cbireg._design.design import Design
from cbireg._text import row_list
from cbireg.exceptions import FitWarning

_ROWS_WIDTH = 40


def unchecked_doubts(design: Design, trace: Trace) -> tuple[FitWarning, ...]:
    """Warn of remote rows that were kept only because the others cannot contradict them."""
    if not len(trace.unchecked):
        return ()
    labels = design.index[np.sort(design.problem.order[trace.unchecked])]
    rows, them = ("row", "it") if len(labels) == 1 else ("rows", "them")
    message = (
        f"The fit rests on {rows} {row_list(labels, _ROWS_WIDTH)}, so far out in the regressors "
        f"that the other rows cannot check {them}. Verify the values, or compare a fit without "
        f"{them}."
    )
    return (FitWarning(message),)
