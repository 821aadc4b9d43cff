"""Read and check the options that give each row a weight."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.cases import CaseWeights
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.table import DataTable
from cbireg._design.values import EXACT_INTEGERS, as_numbers, item
from cbireg._design.zeros import with_sas_zeros, without_rounding
from cbireg._text import first_few
from cbireg.exceptions import DataError, OptionError

_MOST_NAMED = 5


@dataclass(frozen=True)
class RowWeights:
    """The weights that were given, by option, as yet unchecked."""

    values: dict[str, Array]
    names: dict[str, Any]  # the columns of those that were given by name

    @classmethod
    def read(cls, table: DataTable, rows: Rows, **options: Any) -> "RowWeights":
        """Read ``weights``, ``freq_weights`` and ``sampling_weights`` on some rows."""
        given = {option: value for option, value in options.items() if value is not None}
        if given.keys() >= {"freq_weights", "sampling_weights"}:
            raise OptionError(
                "Pass freq_weights or sampling_weights, not both. For rows that were sampled and "
                "then tallied, repeat each row by its count and pass sampling_weights."
            )
        return cls(
            {option: read_weights(table, value, rows, option) for option, value in given.items()},
            {k: value for k, value in given.items() if not pd.api.types.is_list_like(value)},
        )

    def nonzero(self, n: int) -> Mask:
        """Mark the rows that no weight leaves out. There must be some."""
        used = np.ones(n, dtype=bool)
        for values in self.values.values():
            used &= values != 0
        if not used.any():
            raise DataError(f"{' or '.join(self.values)} is 0 in every row.")
        return used

    def take(self, rows: Mask) -> "RowWeights":
        """Return the weights of some rows."""
        return replace(self, values={k: values[rows] for k, values in self.values.items()})

    def fields(self, index: pd.Index) -> dict[str, Any]:
        """Check the weights, and return them as fields of a `Design`."""
        fields: dict[str, Any] = {}
        for option, values in self.values.items():
            check_weights(values, index, option)
            name = self.names.get(option)
            if option == "weights":
                fields |= {"weights": values, "weights_name": name}
            elif option == "freq_weights":
                fields["case_weights"] = CaseWeights(_check_counts(values, index), True, name)
            else:
                fields["case_weights"] = CaseWeights(values, False, name)
        return fields


def read_weights(table: DataTable, weights: Any, rows: Rows, option: str = "weights") -> Array:
    """Return the weights of some rows, as yet unchecked."""
    column = with_sas_zeros(table.per_row(weights, option, rows))
    return without_rounding(as_numbers(option, column, "The option").values)[:, 0]


def check_weights(weights: Array, index: pd.Index, option: str = "weights") -> Array:
    """Return the weights if all are positive and finite."""
    faulty = ~(np.isfinite(weights) & (weights > 0))
    if not faulty.any():
        return weights
    value = weights[faulty.argmax()]
    fault = f"negative, {value:g}" if value < 0 else f"{value:g}"
    if not np.isfinite(value):
        fault = "missing" if np.isnan(value) else "infinite"
    raise DataError(
        f"{option} is {fault} in {_first_row(faulty, index)}. A weight must be a positive "
        "number, or 0 to leave a row out of a fit."
    )


def _check_counts(counts: Array, index: pd.Index) -> Array:
    fractional = counts != np.round(counts)
    if fractional.any():
        raise DataError(
            f"freq_weights must be whole numbers, but is {counts[fractional.argmax()]} in "
            f"{_first_row(fractional, index)}. Inverse probabilities of selection are "
            "sampling_weights=, and precisions are weights=."
        )
    if counts.sum() >= EXACT_INTEGERS:
        row = int(counts.argmax())
        raise DataError(
            f"freq_weights is {counts[row]:g} in row {item(index, row)!r}, too many rows to count."
        )
    return counts


def _first_row(faulty: Mask, index: pd.Index) -> str:
    """Name the first faulty row, and some of the others."""
    first, *others = map(repr, index[faulty].tolist())
    if not others:
        return f"row {first}"
    return f"row {first} (also at fault: {first_few(others, _MOST_NAMED)})"
