"""CBI as in Lawrence's dissertation, whose step numbers these are."""

from functools import partial

import numpy as np

from cbireg._cbi.cluster_phase import Pass, cluster_pass, scatter_pass
from cbireg._cbi.history import Trace
from cbireg._cbi.settings import Settings
from cbireg._clusters.activation import Trials, activate_once
from cbireg._core.irls import Weighting
from cbireg._core.linalg import make_estimable, wls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import chi2_quantile, mad
from cbireg._core.types import Array
from cbireg._start.start import robust_start

_LEVERAGE_LEVEL = 0.95
_TOL = 1e-7  # IRLS stops when its steps are below this many standard errors.


def run_published(problem: Problem, settings: Settings) -> Trace:
    """Run the cluster phase twice, then the regression phase."""
    x, y, h = problem.x, problem.y, problem.h
    # Steps 1-4: anchors from the robust scatter, and the initial main cluster.
    initial = scatter_pass(problem, h, robust_start(problem).coefs, settings.scatter or "mve")
    # Steps 5-6: its fit, and the set H of the rows near that fit.
    initial_ols = wls(x, y, initial.main)
    resid = (y - initial_ols @ x.T)[0]
    scale0 = float(mad(resid))
    near = make_estimable(x, np.abs(resid) <= settings.tuning * scale0, np.abs(resid))
    # Steps 7-10: anchors from H, and the final clusters.
    final = cluster_pass(problem, h, near, initial_ols)
    # Steps 11-13: least squares, leverage weights and BI regression on the main cluster.
    main_ols = wls(x, y, final.main)
    scale1 = float(mad((y - main_ols @ x.T)[0]))
    distances = final.anchors.square_distances(problem.z)
    weight = partial(bisquare_weight, c=settings.tuning)
    trials = Trials(x, y, scale1, Weighting(weight, _leverage_weights(distances, final)), _TOL)
    main_bi = trials.fit(final.main[None], main_ols[None])
    # Steps 14-16: activation of the minor clusters, singly and jointly.
    labels = final.tree.labels
    activation = activate_once(trials, labels, main_bi, settings.delta)

    rows, steps = np.arange(problem.n), [initial_ols, main_ols, main_bi.coefs[0]]
    return Trace(rows, h, initial, final, labels, activation, steps, (scale0, scale1), distances)


def _leverage_weights(square_distances: Array, final: Pass) -> Array:
    """Return pi: 1 in the main cluster, and falling with the distance outside it."""
    cutoff = chi2_quantile(_LEVERAGE_LEVEL, max(len(final.anchors.mean), 1))
    return np.where(final.main, 1.0, cutoff / np.maximum(square_distances, cutoff))
