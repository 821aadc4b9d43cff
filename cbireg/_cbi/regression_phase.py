"""The leverage weights and the final fit of the regression phase."""

from dataclasses import replace

import numpy as np

from cbireg._cbi.cluster_phase import Pass
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import leverages, wls
from cbireg._core.problem import Problem
from cbireg._core.scale import chi2_quantile, near_rescale
from cbireg._core.types import Array, Mask, Rows

TRIAL_TOL, FINAL_TOL = 1e-4, 1e-7  # in standard errors
_LEVERAGE_LEVEL = 0.95
_LEAST_PI = 0.1
_EXPLAINED = 3.0  # standard errors of prediction


def chi2_leverage_weights(square_distances: Array, final: Pass) -> Array:
    """Return the published pi: 1 in the main cluster, and falling with distance outside."""
    cutoff = chi2_quantile(_LEVERAGE_LEVEL, max(len(final.anchors.mean), 1))
    return np.where(final.main, 1.0, cutoff / np.maximum(square_distances, cutoff))


def _hat_leverage_weights(x: Array, inside: Mask) -> Array:
    """Return sqrt(1 - h), relative to its value at twice the average h and at most 1."""
    leverage = leverages(x, inside)
    complement = np.where(inside, 1 - leverage, 1 / (1 + leverage))
    usual = max(1 - 2 * x.shape[1] / max(np.count_nonzero(inside), 1), 0.1)
    return np.sqrt(np.clip(complement / usual, _LEAST_PI**2, 1))


def final_fit(problem: Problem, rule: Weighting, first: Fits, admitted: Rows, usable: Mask) -> Fits:
    """Fit the usable rows, renewing the scale as the fit moves."""
    x, y, coefs = problem.x, problem.y, first.coefs
    sizes = first.sizes[0]
    weights = usable * rule.weight(sizes)
    missed = admitted[weights[admitted] == 0]
    if len(missed):  # by a pilot fit: they enter if its prediction error can explain them
        leverage = leverages(x, weights)[missed]
        weights[missed] = np.abs(sizes[missed]) <= _EXPLAINED * np.sqrt(1 + leverage)
        coefs = wls(x, y, weights, coefs[0])[None]
    rescale = near_rescale(sizes * first.scale[0], problem.p, usable)
    rule = replace(rule, pi=_hat_leverage_weights(x, weights > 0), prior=usable, rescale=rescale)
    return irls(x, y, coefs, first.scale, rule, tol=FINAL_TOL * max(1, problem.n / 1000) ** 0.5)
