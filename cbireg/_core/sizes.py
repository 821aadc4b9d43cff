"""How much each column varies, whatever the origins of the variables that it is made of.

A standard deviation will not do. That of a dummy times a time stamp is about the stamp itself, of
which the ten minutes that the data span are the seventh digit.
"""

import numpy as np

from cbireg._core.search import spread_rows
from cbireg._core.types import Array

_SAMPLE_ROWS, _PRODUCT_ROWS = 1000, 30


@np.errstate(all="ignore")  # wild values overflow harmlessly
def own_sizes(exog: Array) -> Array:
    """Return for each of (n, p) columns about twice the spread that it has near its origin.

    The zeros and the signs of a column may be those of a factor's coding, so the spread is that of
    its other magnitudes. A product of two columns has at most the product of their sizes.
    """
    sizes, examples = np.zeros(exog.shape[1]), {}
    for column, values in enumerate(exog.T):
        if not len(rows := np.flatnonzero(values)):
            continue
        rows = rows[spread_rows(len(rows), _SAMPLE_ROWS)]
        magnitudes = np.sort(np.abs(values[rows]))
        typical = magnitudes[len(rows) // 2]
        deviations = np.sort(np.abs(magnitudes - typical))
        deviations = deviations[deviations > 1e-15 * typical]
        if len(deviations):
            sizes[column] = 4 * min(deviations[len(deviations) // 2], typical)
            examples[column] = rows[spread_rows(len(rows), _PRODUCT_ROWS)]
        else:  # A lone magnitude is a factor's code, which is at most 1, or else it is all origin.
            sizes[column] = min(typical, 1.0)
    for column, rows in examples.items():
        first, second = _factors(exog[rows], column)
        sizes[column] = np.min(sizes[first] * sizes[second], initial=sizes[column])
    return sizes


def _factors(rows: Array, column: int) -> tuple[Array, Array]:
    """Return the pairs of columns whose product is ``column`` in all of some rows."""
    products = np.outer(rows[0], rows[0] / rows[0, column])
    first, second = np.nonzero(np.abs(products - 1) < 1e-14)
    for row in rows:
        equal = np.abs(row[first] * row[second] / row[column] - 1) < 1e-14
        equal &= (first != column) & (second != column)
        first, second = first[equal], second[equal]
        if not len(first):
            break
    return first, second
