"""Joint influence of a set of rows on a least squares fit."""

import numpy as np

from cbireg._core.linalg import gram, inverse_root, log_determinant, make_estimable, wls
from cbireg._core.types import Array, Rows

MEASURES = ("cooks_d", "andrews_pregibon", "welsch_q2", "dffits", "cov_ratio")


class Deletions:
    """Least squares on all rows, to compare with least squares without some."""

    def __init__(self, x: Array, y: Array, cases: Array | float = 1.0) -> None:
        everything = np.ones(len(x))
        self.cases = everything * cases
        self.x, self.y = x, y = x * np.sqrt(self.cases)[:, None], y * np.sqrt(self.cases)
        self.coefs = wls(x, y, everything)
        self.squares = np.square(y - x @ self.coefs).sum()
        self.logdet = log_determinant(inverse_root(gram(x, everything)))

    def measures(self, rows: Rows) -> Array:
        """Return the `MEASURES`, or NaN if the other rows cannot fit the model."""
        x, y = self.x, self.y
        n, m, p = self.cases.sum(), self.cases[rows].sum(), x.shape[1]
        kept = np.ones(len(x), dtype=bool)
        kept[rows] = False
        if n - m <= p or make_estimable(x, kept, np.zeros(len(x)))[rows].any():
            return np.full(len(MEASURES), np.nan)
        coefs = wls(x, y, kept)
        root = inverse_root(gram(x, kept))
        logdet = log_determinant(root)
        resid = y - x @ coefs
        squares = np.square(resid[kept]).sum()
        moved = np.square(x @ (coefs - self.coefs)).sum()
        with np.errstate(all="ignore"):
            variance, reduced = self.squares / (n - p), squares / (n - m - p)
            pull = np.square(resid[rows] @ x[rows] @ root).sum()
            return np.array(
                [
                    moved / (p * variance),
                    np.exp(logdet - self.logdet) * squares / self.squares,
                    (n - m) * pull / (m * m * reduced),
                    np.sqrt(moved / (m * reduced)),
                    np.exp(self.logdet - logdet + p * np.log(reduced / variance)),
                ]
            )


def yardsticks(n: int, p: int, m: int) -> Array:
    """Return the value of each measure past which m rows count as influential."""
    return np.array(
        [1, (n - p - m) / (2 * (n - p)), 9 * p / (n - 1), 2 * np.sqrt(p / n), 1 - 3 * p / n]
    )
