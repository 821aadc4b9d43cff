"""The scale and the robust mean squares of a CBI fit."""

import numpy as np

from cbireg._cbi.settings import Settings
from cbireg._cbi.trace import Trace
from cbireg._core import constants
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_slope, bisquare_weight
from cbireg._core.scale import mad
from cbireg._covariance.own import Covariance, birch_variance, information_root
from cbireg._fit.solution import Solution, exact_solution
from cbireg._start.exact import ExactFit


def infer(
    problem: Problem, trace: Trace, settings: Settings
) -> tuple[Solution, tuple[float, float]]:
    """Return the solution, with v² and v_w²."""
    fit, p, c = trace.activation.fit, problem.parameters, settings.tuning
    if not fit.scale.any():
        return exact_solution(problem, ExactFit(fit.coefs[0], fit.weights[0] > 0)), (0.0, 0.0)
    weights, scaled, scale = fit.weights[0], fit.scaled[0], float(fit.scale[0, 0])
    if settings.variant == "refined":
        scores, slopes = weights * scaled, bisquare_slope(scaled, c) * (weights > 0)
    else:
        resid = scaled * fit.pi * scale
        scale = float(mad(resid))
        scaled = resid / (fit.pi * scale)
        scores, slopes = bisquare_weight(scaled, c) * scaled, bisquare_slope(scaled, c)
    counts = {"v2": problem.nobs, "vw2": problem.total(weights)}
    variances = {}
    for name, count in counts.items():
        variances[name] = birch_variance(problem, scale, scores, slopes, count)
        if settings.variant == "refined":
            variances[name] *= 1 + constants.SMALL_SAMPLE_DF / max(count - p, 1)
    root = information_root(problem.x, weights * problem.cases)
    solution = Solution(
        coefs=fit.coefs[0],
        weights=weights,
        rejected=weights == 0,
        resid_root=scale,
        error_root=np.sqrt(variances["vw2"]),
        root=root,
        df_resid=max(counts["vw2"] - p, 1),
        failure=fit.failure,
        other_formulas={"v2": Covariance(root, np.sqrt(variances["v2"]), max(problem.nobs - p, 1))},
        bisquare_tuning=c if settings.variant == "refined" else None,
    )
    return solution, (variances["v2"], variances["vw2"])
