"""Each row's influence on the lines of a mixture, for a sandwich covariance.

A row's population is not known, so least squares on the rows that seem to belong to a line would
give standard errors that are too small.
"""

import numpy as np

from cbireg._core import constants
from cbireg._core.linalg import blocks, gram, inverse
from cbireg._core.types import Array
from cbireg._populations.mixture import Mixtures, Sample


def line_influences(sample: Sample, mixture: Mixtures) -> Array:
    """Return the (m, k p) change in the lines' coefficients that one case of each row makes.

    It is the row's score times the inverse of the observed information. The parameters are the
    coefficients, the log scales, the gate of each line but the first, and the logit of the share of
    outliers. For the score s_j and the information I_j that a row would have if it were known to be
    in the component j, and its posteriors t, Louis's formula gives::

        score = sum of t_j s_j,    information = sum of t_j (I_j - s_j s_j') + score score'
    """
    (k, p), (m, g) = mixture.coefs.shape[1:], sample.gates.shape
    size = k * p + k + (k - 1) * g + 1
    scores, information = np.zeros((m, size)), np.zeros((size, size))
    for block in blocks(m, size):
        scores[block] = _add_rows(sample, mixture, block, information)
    gates = np.arange(k * p + k, size - 1)
    information[gates, gates] += constants.GATE_RIDGE
    information[-1, -1] += 1
    return np.asarray(scores @ inverse(information)[:, : k * p])


def _add_rows(sample: Sample, mixture: Mixtures, rows: slice, information: Array) -> Array:
    """Add the information of some rows in place, and return their scores."""
    x, gates, cases = sample.x[rows], sample.gates[rows], sample.cases[rows]
    posteriors, shares = mixture.posteriors[0, :, rows], mixture.shares[0, :, rows]
    (k, p), stray = mixture.coefs.shape[1:], mixture.stray[0]
    inside, gate = posteriors.sum(axis=0), slice(k * p + k, -1)
    scores = np.zeros((len(x), len(information)))
    for j, (posterior, scale) in enumerate(zip(posteriors, mixture.scales[0], strict=True)):
        u = ((sample.y[0, rows] - x @ mixture.coefs[0, j]) / scale).clip(-40, 40)
        own, line, spread = np.zeros(scores.shape), slice(j * p, (j + 1) * p), k * p + j
        own[:, line], own[:, spread], own[:, -1] = x * (u / scale)[:, None], u * u - 1, -stray
        moves = (np.arange(k)[:, None] == j) - shares
        own[:, gate] = (moves[1:].T[:, :, None] * gates[:, None]).reshape(len(x), -1)
        weights = posterior * cases
        information[line, line] += gram(x, weights) / scale**2
        information[line, spread] += (cross := 2 * (weights * u) @ x / scale)
        information[spread, line] += cross
        information[spread, spread] += 2 * weights @ (u * u)
        # The gate's own information is the variance of its score under the gate's shares.
        information[gate, gate] += gram(own[:, gate], shares[j] * inside * cases)
        information -= gram(own, weights)
        scores += own * posterior[:, None]
    scores[:, -1] += (1 - inside) * (1 - stray)
    information[-1, -1] += (
        cases.sum() * stray * (1 - stray) - (1 - stray) ** 2 * (1 - inside) @ cases
    )
    information += gram(scores, cases)
    return scores
