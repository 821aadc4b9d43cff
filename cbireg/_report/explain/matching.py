"""The check that a frame given to ``explain`` has the fitted rows, in their places."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Mask
from cbireg._design.design import Design
from cbireg._design.values import FLOAT, OBJECT, item, plain
from cbireg.exceptions import CBIRegError, DataError

_SAME = 1e-5  # relative: a frame may have passed through a file or single precision


def check_same_rows(design: Design, frame: pd.DataFrame) -> None:
    """Refuse an aligned frame in which a column of the model has other values than were fitted."""
    for name, fitted, given in _pairs(design, frame):
        fitted, given = (
            plain(pd.Series(values).reset_index(drop=True)) for values in (fitted, given)
        )
        if fitted.dtype.kind in "biuf" and given.dtype.kind in "biuf":
            ours, theirs = fitted.to_numpy(FLOAT), given.to_numpy(FLOAT)
            differs = ~np.isclose(theirs, ours, rtol=_SAME, atol=0, equal_nan=True)
        else:  # text may have been spelt anew, but must part the rows alike
            ours, theirs = (pd.factorize(values.astype(OBJECT))[0] for values in (fitted, given))
            differs = ours != theirs
        _refuse(design, name, differs)


def check_same_columns(design: Design, frame: pd.DataFrame) -> None:
    """Refuse an aligned frame that does not give the model columns of a fit that was loaded.

    Such a fit cannot compare a variable that it holds only under a function in any other way.
    """
    if design.table.source is None and design.formula is not None:
        columns = design.recipe(frame)[0]
        columns = columns[:, ~design.aliases.columns] if design.aliases else columns
        for name, fitted, given in zip(design.exog_names, design.exog.T, columns.T, strict=True):
            typical = np.median(np.abs(fitted[fitted != 0]))
            _refuse(design, name, ~np.isclose(given, fitted, rtol=_SAME, atol=_SAME * typical))


def _refuse(design: Design, name: str, differs: Mask) -> None:
    if differs.any():
        raise DataError(
            f"data is not the frame that was fitted: {name!r} has another value in row "
            f"{item(design.index, int(differs.argmax()))!r}. If it was sorted or changed "
            "since, fit it again, or pass the rows with their original labels or order."
        )


def _pairs(design: Design, frame: pd.DataFrame) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, the fitted values and the frame's, for each part that both have."""
    frame = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    known: dict[str, Any] = dict(zip(design.exog_names, design.exog.T, strict=True))
    known |= zip(design.endog_names, design.endog.T, strict=True)
    factors = design.factors | design.absorbed
    known |= {name: f.cells() for name, f in factors.items() if name not in design.misnamed}
    if design.table.source is not None:
        fitted = design.align()
        known |= {name: fitted[name] for name in design.variables}
    # Arrays name their columns by position, which says nothing of a frame's.
    named = design.formula is not None or getattr(design.recipe, "named", False)
    shared = [name for name in known if name in frame and named]
    yield from ((name, known[name], frame[name]) for name in shared)
    if named and not shared:  # a loaded fit has only its transformed columns
        with suppress(CBIRegError):
            columns = design.new_rows(frame)[0].T
            yield from zip(design.exog_names, design.exog.T, columns, strict=True)
