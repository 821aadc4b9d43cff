"""The summary's account of why rows were rejected, in the data's own terms."""

from collections.abc import Sequence

import numpy as np

from cbireg._causes.findings import Slipped
from cbireg._core.types import Mask
from cbireg._design.design import Design
from cbireg._fit.fit import Fit
from cbireg._summary.rows import row_names
from cbireg._text import advice, counted, first_few, label
from cbireg._values.suspects import Suspect

_MOST_SUSPECTS, _MOST_SLIPS = 12, 4
_APART = 0.05  # At most this share of the rows kept may lie among the values that mark a group.
_MOST_OF_GROUP = 0.9


def suspects_note(design: Design) -> list[str]:
    """Name the values that the check of values rejected rows for."""
    if not design.suspects:
        return []
    named = first_few([suspect.with_count() for suspect in design.suspects], _MOST_SUSPECTS)
    total = f" ({counted(int(design.suspect_rows.sum()), 'row')})" * (len(design.suspects) > 1)
    return [
        f"Rejected for a suspect value{total}: {named}. "
        + advice("If these values are true, pass check_values=False.")
    ]


def slips_note(fit: Fit) -> list[str]:
    """Name the typos, units and swaps that would account for some rejected rows."""
    if not (found := fit.slipped):
        return []
    named = first_slips(fit, found, _MOST_SLIPS)
    more = advice(" Call suspect_values() for each value.") if len(fit.params) == 1 else ""
    heading = "Probable causes" if len(found) > 1 else "Probable cause"
    # This note follows the one on suspect values, and must not seem to explain them if it does not.
    suspect = fit.design.suspect_rows
    if suspect.any() and not any(suspect[each.rows].any() for each in found):
        heading += " of other rejections"
    return [f"{heading}: {'; '.join(named)}." + more]


def first_slips(fit: Fit, slips: Sequence[Slipped], most: int) -> list[str]:
    """Name at most ``most`` slips, and count the wrong values of the rest."""
    named = [_slip_sentence(fit, each) for each in slips[:most]]
    if more := sum(len(each.rows) for each in slips[most:]):
        named.append(f"and {counted(more, 'more wrong value')}")
    return named


def _slip_sentence(fit: Fit, found: Slipped) -> str:
    """Write "in row 60, Wing = 37.2 is probably 372", or for several rows the slip and a count."""
    if len(found.rows) > 1:
        return f"{found.words()} ({counted(len(found.rows), 'row')})"
    return f"in row {label(row_names(fit.design, found.rows)[0])}, {found.repair(0)}"


def where_apart(fit: Fit, rows: Mask) -> str:
    """Say in which regressor a group of rows lies beyond nearly all those kept, if in any."""
    found = []
    for variable in fit.variables:
        theirs, kept = np.sort(variable.values[rows]), variable.values[~fit.rejected]
        spared = int(len(theirs) * (1 - _MOST_OF_GROUP))
        for sign, values in ((1, theirs[spared:]), (-1, theirs[: len(theirs) - spared][::-1])):
            share = np.mean(sign * kept >= sign * values[0])
            if variable.columns and share <= _APART:
                gap = sign * (values[0] - np.median(kept)) / (kept.std() or 1e-100)
                values = theirs[sign * theirs >= sign * values[0]]
                found.append((share, -gap, Suspect(variable.name, values, values, False)))
    return min(found, key=lambda each: each[:2])[2].with_count() if found else ""
