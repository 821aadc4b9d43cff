"""The CBI algorithm, on arrays. Step numbers are those of Lawrence's dissertation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbireg._cbi.activation import Activation, Trials, activate
from cbireg._cbi.anchors import Anchors
from cbireg._cbi.cluster_phase import Pass, cluster_pass, first_trusted
from cbireg._cbi.extension import Extension, add_far_rows
from cbireg._cbi.settings import Settings
from cbireg._core.exact import ExactFit, exact_fit
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import gram, inverse_root, leverages, make_estimable, square_norms, wls
from cbireg._core.problem import Problem
from cbireg._core.psi import bisquare_weight
from cbireg._core.scale import chi2_quantile, mad, near_rescale, near_scale
from cbireg._core.search import half_size
from cbireg._core.start import Start, robust_start
from cbireg._core.types import Array, Mask, Rows

_LEVERAGE_LEVEL = 0.95
_LEAST_PI = 0.1
_EXPLAINED = 3.0  # standard errors of prediction
_TRIAL_TOL, _FINAL_TOL = 1e-3, 1e-7  # in standard errors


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
    start, h, pilot, far = _prepare(problem, settings)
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
    near, scale0 = _near_rows(work, h, initial_ols, trusted, start.apart, settings)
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
        rule = replace(rule, pi=_chi2_leverage_weights(distances, final))
    tol = _TRIAL_TOL if settings.final_refit else _FINAL_TOL
    trials = Trials(x, y, scale1, rule, tol, settings.allowance)
    main_bi = trials.fit(final.main[None], main_ols[None])
    # Steps 14-16: activation of the minor clusters, singly and jointly.
    labels = final.tree.labels
    first = near if settings.vet_clusters else None
    activation = activate(trials, labels, main_bi, settings.delta, first)
    if settings.final_refit:
        admitted = start.rows[activation.fit.weights[0] > 0]
        refit = partial(_final_fit, problem, rule, pilot or activation.fit, admitted)
        labels, activation = _extension(problem, start.rows, final).finish(far, activation, refit)

    steps, scales = [initial_ols, main_ols, main_bi.coefs[0]], (scale0, scale1)
    return Trace(start.rows, h, initial, final, labels, activation, steps, scales, distances)


def _prepare(problem: Problem, settings: Settings) -> tuple[Start, int, Fits | None, Mask]:
    """Return the start on the rows to cluster, their h, and for a sample a pilot fit.

    The pilot fits every row within the trusted range of x; the mask marks those far from it.
    """
    start = robust_start(problem)
    n, p = problem.n, problem.p
    far = np.zeros(n, dtype=bool)
    if len(start.rows) == n:
        return start, problem.h, None, far
    rows, h, pilot = np.arange(n), problem.h, None
    if settings.subsample:
        sample = problem.take(start.rows)
        h = half_size(sample.n, p)
        if (exact := exact_fit(problem)) is not None:
            far = ~exact.on_plane
        else:
            distances = Anchors.of(sample.z, start.trusted).square_distances(problem.z)
            inner = distances <= distances[start.rows][start.trusted].max()
            scale = near_scale((sample.y - start.coefs @ sample.x.T)[0], h, p)
            rule = Weighting(partial(bisquare_weight, c=settings.tuning), prior=inner)
            pilot = irls(problem.x, problem.y, start.coefs[None], scale, rule, tol=3.0)
            far = np.abs(pilot.sizes[0]) >= settings.tuning
        rows = add_far_rows(start.rows, far)
    trusted, apart = np.zeros(len(rows), dtype=bool), np.ones(len(rows), dtype=bool)
    known = np.searchsorted(rows, start.rows)
    trusted[known], apart[known] = start.trusted, start.apart
    return Start(rows, start.coefs, trusted, apart), h, pilot, far


def _near_rows(
    work: Problem, h: int, coefs: Array, trusted: Mask, apart: Mask, settings: Settings
) -> tuple[Mask, float]:
    """Return the set H and the scale that defines it."""
    x, y = work.x, work.y
    resid = (y - coefs @ x.T)[0]
    if settings.near_scale:
        # Complete linkage takes an off-centre half of the good rows, whose fit is too noisy
        # to judge distant rows by. The trusted rows pull it back.
        rule = Weighting(bisquare_weight, prior=trusted)
        fit = irls(
            x, y, coefs[None], near_scale(resid[trusted], trusted.sum(), work.p), rule, tol=0.02
        )
        resid = (y - fit.coefs[0] @ x.T)[0]
        scale = near_scale(resid, h, work.p)
        near = (np.abs(resid) <= settings.tuning * scale) & ~apart
    else:
        scale = float(mad(resid))
        near = np.abs(resid) <= settings.tuning * scale
    return make_estimable(x, near, np.abs(resid)), scale


def _chi2_leverage_weights(square_distances: Array, final: Pass) -> Array:
    """Return the published pi: 1 in the main cluster, and falling with distance outside."""
    cutoff = chi2_quantile(_LEVERAGE_LEVEL, max(len(final.anchors.mean), 1))
    return np.where(final.main, 1.0, cutoff / np.maximum(square_distances, cutoff))


def _hat_leverage_weights(x: Array, inside: Mask) -> Array:
    """Return sqrt(1 - h), relative to its value at twice the average h and at most 1."""
    leverage = leverages(x, inside)
    complement = np.where(inside, 1 - leverage, 1 / (1 + leverage))
    usual = max(1 - 2 * x.shape[1] / max(np.count_nonzero(inside), 1), 0.1)
    return np.sqrt(np.clip(complement / usual, _LEAST_PI**2, 1))


def _final_fit(
    problem: Problem, rule: Weighting, first: Fits, admitted: Rows, usable: Mask
) -> Fits:
    """Fit the usable rows, renewing the scale as the fit moves."""
    x, y, coefs = problem.x, problem.y, first.coefs
    sizes = first.sizes[0]
    weights = usable * rule.weight(sizes)
    missed = admitted[weights[admitted] == 0]
    if len(missed):  # by a pilot fit: they enter if its prediction error can explain them
        leverage = square_norms(x[missed], inverse_root(gram(x, weights))[0])
        weights[missed] = np.abs(sizes[missed]) <= _EXPLAINED * np.sqrt(1 + leverage)
        coefs = wls(x, y, weights, coefs[0])[None]
    rescale = near_rescale(sizes * first.scale[0], problem.p, usable)
    rule = replace(rule, pi=_hat_leverage_weights(x, weights > 0), prior=usable, rescale=rescale)
    return irls(x, y, coefs, first.scale, rule, tol=_FINAL_TOL * max(1, problem.n / 1000) ** 0.5)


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
