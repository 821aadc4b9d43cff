"""Anchor points and the point-addition regressions that place each row."""

from dataclasses import dataclass

import numpy as np

from cbireg._core import constants
from cbireg._core.linalg import moments, square_norms, whitener
from cbireg._core.scale import chi2_quantile
from cbireg._core.types import Array, Mask


def anchor_points(mean: Array, cov: Array) -> Array:
    """Return the centre and the two ends of each axis of the 97.5% ellipsoid."""
    values, vectors = np.linalg.eigh(cov)
    lengths = np.sqrt(
        np.maximum(values[::-1], 0) * chi2_quantile(constants.ANCHOR_LEVEL, len(mean))
    )
    axes = (vectors[:, ::-1] * lengths).T
    ends = np.stack([mean - axes, mean + axes], axis=1).reshape(-1, len(mean))
    return np.concatenate([mean[None], ends])


@dataclass(frozen=True)
class Anchors:
    """The anchor set of some trusted rows, in the form that the regressions need.

    Least squares on the anchors equals least squares on the trusted rows, and their X'X is
    diagonal once the regressors are centred and whitened. Adding a row is a rank-one update,
    so the anchors themselves are computed only to show them.
    """

    mean: Array
    root: Array  # whitens the centred regressors

    @classmethod
    def of(cls, z: Array, trusted: Mask) -> "Anchors":
        """Describe the anchors of the trusted rows of the regressors ``z``."""
        mean, cov = moments(z, trusted)
        return cls(mean, whitener(cov))

    def square_distances(self, z: Array) -> Array:
        """Return the squared robust distance of each row."""
        return square_norms(z, self.root, self.mean)

    def shifts(self, z: Array, resid: Array) -> Array:
        """Return how far adding each row moves the anchors' fit: its level, and whitened slopes.

        That is A^-1 x r / (1 + x'A^-1 x), for the row's x and residual r, and the anchors' X'X = A.
        """
        width = len(self.mean) + 1
        count, stretch = 2 * width + 1, 2 * chi2_quantile(constants.ANCHOR_LEVEL, width)
        shifts = np.empty((1 + self.root.shape[1], len(z)))
        shifts[1:] = self.root.T @ (z - self.mean).T
        leverage = 1 / count + np.einsum("ij,ij->j", shifts[1:], shifts[1:]) / stretch
        pull = resid / (1 + leverage)
        shifts[0] = pull / count
        shifts[1:] *= pull / stretch
        return shifts.T
