"""Absorbed factors by name: for the core, in errors, and for new rows."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.solver import determined, rank
from cbireg._core.effects import Effects
from cbireg._design.ids import read_factor
from cbireg._design.selection import read_absorbed
from cbireg._design.table import DataTable
from cbireg._design.values import Levels, item
from cbireg.exceptions import DataError, OptionError


def effects_of(absorbed: Mapping[str, Levels]) -> Effects:
    """Return the factors as the core wants them."""
    codes = tuple(factor.values.astype(np.intp, copy=False) for factor in absorbed.values())
    return Effects(codes, tuple(len(factor.levels) for factor in absorbed.values()))


def check_room(absorbed: Mapping[str, Levels], n: int, p: int) -> None:
    """Refuse a model without regressors, or whose effects leave them too few rows."""
    factors, effects = list(absorbed), effects_of(absorbed)
    if not p:
        raise DataError(
            "absorb needs at least one regressor. To fit the levels alone, write them in the "
            f"formula, as C({factors[0]})."
        )
    if n < sum(effects.sizes) + p + 2 and n < (count := rank(effects, effects.complete)) + p + 2:
        raise DataError(
            f"Absorbing {' and '.join(factors)} takes {count:,} of the {n:,} rows, and the "
            f"regressors need at least {p + 2} more. Most levels must have several rows."
        )


def new_levels(
    absorbed: Mapping[str, Levels],
    misnamed: list[str],
    table: DataTable,
    index: pd.Index,
    absorb: Any,
) -> Effects:
    """Return the levels of the new rows ``index``: those in ``absorb``, or else the table's."""
    rows = np.arange(len(index))
    if absorb is not None:
        found = read_absorbed(table, absorb, rows)
    elif misnamed:
        raise OptionError(
            f"The absorbed factor {misnamed[0]!r} was not the data's column of that name, so it "
            "cannot be read from new data. Give the new rows' levels as absorb=."
        )
    else:
        found = {name: read_factor(table, name, "absorb", rows) for name in absorbed}
    if len(found) != len(absorbed):
        raise OptionError(f"absorb must give the factors {', '.join(absorbed)}.")
    if found.keys() != absorbed.keys():
        found = dict(zip(absorbed, found.values(), strict=True))
    new = effects_of({k: found[k].levels.recode(k, f.levels, index) for k, f in absorbed.items()})
    if len(absorbed) > 1:
        _check_determined(absorbed, new, index)
    return new


def _check_determined(absorbed: Mapping[str, Levels], new: Effects, index: pd.Index) -> None:
    """Refuse a new row whose sum of effects the fitted rows do not determine."""
    effects, names = effects_of(absorbed), list(absorbed)
    everything = effects.complete
    unknown = new.complete & ~determined(effects, everything, new)
    if not unknown.any():
        return
    row = int(unknown.argmax())
    reason = f"the fitted rows do not determine the sum of its effects of {' and '.join(names)}"
    for first, second in combinations(range(len(names)), 2):
        sets = effects.connected_sets(first, second, everything)
        if sets[0][new.codes[first][row]] != sets[1][new.codes[second][row]]:
            reason = (
                f"no chain of fitted rows joins its level of {names[first]} to its level of "
                f"{names[second]}"
            )
            break
    raise DataError(f"The prediction for row {item(index, row)!r} is not estimable: {reason}.")
