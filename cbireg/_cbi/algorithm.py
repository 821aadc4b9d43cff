"""The CBI algorithm, on arrays. Step numbers are those of Lawrence's dissertation."""

from dataclasses import dataclass, replace
from functools import partial

from cbireg._cbi.cluster_phase import Pass, cluster_pass, first_trusted, near_rows
from cbireg._cbi.regression_phase import FINAL_TOL, TRIAL_TOL, chi2_leverage_weights, final_fit
from cbireg._cbi.sampling import choose_rows
from cbireg._cbi.settings import Settings
from cbireg._core.activation import Activation, Trials, activate
from cbireg._core.exact import ExactFit, exact_fit
from cbireg._core.extension import Extension
from cbireg._core.irls import Weighting
from cbireg._core.linalg import wls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import mad
from cbireg._core.types import Array, Rows


@dataclass(frozen=True)
class Trace:
    """Everything that a run of CBI worked out."""

    sample: Rows  # the rows that were clustered
    h: int
    initial: Pass
    final: Pass
    labels: Rows  # of every row
    activation: Activation  # holds the final fit
    steps: list[Array]  # initial OLS, main OLS, main BI
    scales: tuple[float, float]  # sigma_0, sigma_1
    square_distances: Array


def run_cbi(problem: Problem, settings: Settings) -> Trace:
    """Run the cluster phase, then the regression phase."""
    sampling = choose_rows(problem, settings)
    start, h = sampling.start, sampling.h
    work = problem.take(start.rows)
    x, y = work.x, work.y
    if (exact := exact_fit(problem)) is not None:
        return _describe_exact(problem, settings, start.rows, h, exact)

    # Steps 1-4: anchors from the robust scatter, and the initial main cluster.
    trusted = start.trusted
    if settings.scatter is not None:
        trusted = first_trusted(work, start.coefs, settings.scatter)
    initial = cluster_pass(work, h, trusted, start.coefs, settings, settings.scatter)
    # Steps 5-6: its fit, and the set H of the rows near that fit.
    initial_ols = wls(x, y, initial.main)
    near, scale0 = near_rows(work, h, initial_ols, trusted, start.apart, settings)
    # Steps 7-10: anchors from H, and the final clusters.
    final = initial
    if settings.scatter is not None or (near != trusted).any():
        final = cluster_pass(work, h, near, initial_ols, settings)
    # Steps 11-13: least squares, leverage weights and BI regression on the main cluster.
    main_ols = wls(x, y, final.main)
    scale1 = scale0 if settings.near_scale else float(mad((y - main_ols @ x.T)[0]))
    distances = final.anchors.square_distances(problem.z)
    rule = Weighting(partial(bisquare_weight, c=settings.tuning))
    if not settings.final_refit:
        rule = replace(rule, pi=chi2_leverage_weights(distances, final))
    tol = TRIAL_TOL if settings.final_refit else FINAL_TOL
    trials = Trials(x, y, scale1, rule, tol, settings.allowance)
    main_bi = trials.fit(final.main[None], main_ols[None])
    # Steps 14-16: activation of the minor clusters, singly and jointly.
    labels = final.tree.labels
    first = near if settings.vet_clusters else None
    activation = activate(trials, labels, main_bi, settings.delta, first)
    if settings.final_refit:
        admitted = start.rows[activation.fit.weights[0] > 0]
        refit = partial(final_fit, problem, rule, sampling.pilot or activation.fit, admitted)
        labels, activation = _extension(problem, start.rows, final).finish(
            sampling.far, activation, refit
        )

    steps, scales = [initial_ols, main_ols, main_bi.coefs[0]], (scale0, scale1)
    return Trace(start.rows, h, initial, final, labels, activation, steps, scales, distances)


def _extension(problem: Problem, sample: Rows, final: Pass) -> Extension:
    return Extension(
        sample, final.tree.labels, lambda rows: final.shifts(problem, rows) @ final.metric
    )


def _describe_exact(
    problem: Problem, settings: Settings, sample: Rows, h: int, exact: ExactFit
) -> Trace:
    """Cluster the rows off an exact fit. With no error scale, none can be activated."""
    work, on_plane = problem.take(sample), exact.on_plane[sample]
    vetted = replace(settings, vet_clusters=True)
    only = cluster_pass(work, min(h, int(on_plane.sum())), on_plane, exact.coefs, vetted)
    only = replace(only, tree=only.tree.with_main(on_plane))
    labels = _extension(problem, sample, only).spread(~exact.on_plane)
    activation = Activation.untried(labels, exact.as_fit())
    distances = only.anchors.square_distances(problem.z)
    return Trace(sample, h, only, only, labels, activation, [exact.coefs] * 3, (0, 0), distances)
