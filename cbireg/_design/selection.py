"""The options about data, and the rows, weights and absorbed factors that they select."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Mask, Rows
from cbireg._design.ids import Ids, read_ids
from cbireg._design.table import DataTable
from cbireg._design.values import item
from cbireg._design.weights import RowWeights
from cbireg._options import check_choice
from cbireg._text import advice
from cbireg.exceptions import DataError, OptionError

# The solver of the effects resolves 12 digits, and a chain of levels takes some of those.
_MOST_WEIGHT_DIGITS = 9


@dataclass(frozen=True)
class DataOptions:
    """The options that say how to read the data, as the user gave them; see :func:`cbireg.cbi`.

    A public function lists in its signature those that it takes, and hands them on as this object.
    """

    subset: Any = None
    missing: str = "drop"
    weights: Any = None
    freq_weights: Any = None
    sampling_weights: Any = None
    absorb: Any = None
    collinear: str = "raise"

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "DataOptions":
        """Pick these options out of a function's ``locals()``, so that none can be forgotten."""
        return cls(
            **{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments}
        )


@dataclass(frozen=True)
class Selection:
    """The rows that ``subset`` picks, less those of weight 0."""

    table: DataTable
    positions: Rows
    index: pd.Index
    weights: RowWeights
    weightless: pd.Index
    absorbed: dict[str, Ids]

    @classmethod
    def of(cls, table: DataTable, options: DataOptions) -> "Selection":
        """Read ``subset``, ``absorb``, and the options that give weights."""
        subset = options.subset
        rows = np.arange(len(table.index)) if subset is None else table.select(subset)
        if not len(rows):
            raise DataError("The data have no rows." if subset is None else "subset has no rows.")
        index = table.index if subset is None else table.index[rows]
        absorbed = read_absorbed(table, options.absorb, rows)
        weights = RowWeights.read(
            table,
            rows,
            weights=options.weights,
            freq_weights=options.freq_weights,
            sampling_weights=options.sampling_weights,
        )
        used = weights.nonzero(len(rows))
        if used.all():
            return cls(table, rows, index, weights, index[:0], absorbed)
        absorbed = {k: replace(ids, levels=ids.levels.take(used)) for k, ids in absorbed.items()}
        return cls(table, rows[used], index[used], weights.take(used), index[~used], absorbed)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the absorbed factors' levels, and about too uneven weights."""
        found = [warning for ids in self.absorbed.values() for warning in ids.warnings]
        if len(self.absorbed) > 1 and self.weights.values:
            with np.errstate(all="ignore"):  # faulty weights are refused elsewhere
                span = np.ptp(np.log10(list(self.weights.values.values())).sum(axis=0))
            if span > _MOST_WEIGHT_DIGITS:
                found.append(
                    f"The weights span {span:.0f} powers of ten. Where only light rows connect the "
                    "levels of the absorbed factors, rounding can then spoil their effects and "
                    "fitted values. "
                    + advice("Check the fit with the weights held to a narrower range.")
                )
        return found

    def complete(self, absent: Mapping[str, Mask], missing: str) -> Mask:
        """Mark the rows in which nothing is missing. There must be some."""
        check_choice("missing", missing, ("drop", "raise"))
        n = len(self.index)
        found = [*absent.items(), *((name, f.levels.missing) for name, f in self.absorbed.items())]
        complete = np.ones(n, dtype=bool)
        for name, rows in found:
            if missing == "raise" and rows.any():
                raise DataError(
                    f"{name!r} is missing in {rows.sum()} of {n} rows, first in row "
                    f'{item(self.index, int(rows.argmax()))!r}. Pass missing="drop" to leave such '
                    "rows out."
                )
            complete &= ~rows
        if not complete.any():
            name, rows = max(found, key=lambda pair: pair[1].sum())
            raise DataError(f"No row is complete: {name!r} is missing in {rows.sum()} of {n} rows.")
        return complete

    def fields(self, kept: Mask) -> dict[str, Any]:
        """Return the fields of a `Design` on the rows ``kept``."""
        whole = kept.all()
        index = self.index if whole else self.index[kept]
        return {
            "table": self.table.snapshot(),
            "positions": self.positions if whole else self.positions[kept],
            "index": index,
            "dropped": self.index[:0] if whole else self.index[~kept],
            **self.weights.take(kept).fields(index),
            "weightless": self.weightless,
            "absorbed": {
                name: ids.levels.take(kept).without_unused() for name, ids in self.absorbed.items()
            },
            "misnamed": [name for name, ids in self.absorbed.items() if ids.misnamed],
        }


def read_absorbed(table: DataTable, absorb: Any, rows: Rows) -> dict[str, Ids]:
    """Read the option ``absorb``, and give every factor a name of its own."""
    found: dict[str, Ids] = {}
    for place, ids in enumerate([] if absorb is None else read_ids(table, absorb, "absorb", rows)):
        name = ids.name or f"factor{place + 1}"
        if name in found:
            raise OptionError(f"absorb has {name!r} twice.")
        found[name] = ids
    return found
