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
        """Return the `MEASURES` of m rows, or NaN if the other rows cannot fit the model.

        Let b, S, s² and M = X'X belong to the fit to all n rows, and b0, S0, s0² and M0 to the fit
        without the m rows, where S is the residual sum of squares. With D = (b0 - b)'M(b0 - b), and
        g the sum of x times the residual from b0 over the m rows::

            cooks_d           D / (p s²)
            andrews_pregibon  det(M0) S0 / (det(M) S)
            welsch_q2         (n - m) g' M0^-1 g / (m² s0²)
            dffits            sqrt(D / (m s0²))
            cov_ratio         det(M) / det(M0) * (s0² / s²)^p
        """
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
