"""Activation of minor clusters by DFFITS², shared by CBI and CMR."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cbireg._core import constants
from cbireg._core.evidence import credible_rows
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import blocks, leverages, times, wls_stack
from cbireg._core.scale import chi2_quantile
from cbireg._core.types import Array, Mask, Rows

_STACK_CELLS = 1 << 21


@dataclass(frozen=True)
class Activation:
    """The verdict on each cluster, by label (0 is the main one), and the resulting fit."""

    dffits2: Array
    candidate: Mask
    activated: Mask
    joint_dffits2: float
    inside: Mask  # the rows that the fit may use
    fit: Fits

    @classmethod
    def untried(cls, labels: Rows, main_fit: Fits) -> "Activation":
        """Return the state in which only the main cluster is active."""
        is_main = np.arange(labels.max() + 1) == 0
        nothing = np.zeros(len(is_main))
        return cls(nothing, nothing > 0, is_main, np.nan, labels == 0, main_fit)

    def joined(self, clusters: Mask, rows: Mask, dffits2: float, fit: Fits) -> "Activation":
        """Return the state after a round. The joint DFFITS² is that of the largest round."""
        if self.activated[1:].any():
            dffits2 = max(dffits2, self.joint_dffits2)
        activated, inside = self.activated | clusters, self.inside | rows
        return replace(self, activated=activated, joint_dffits2=dffits2, inside=inside, fit=fit)

    def settled(self, labels: Rows, fit: Fits) -> "Activation":
        """Return the verdicts for the last fit, in which a cluster may have lost its weight."""
        used = np.bincount(labels, fit.weights[0], len(self.activated)) > 0
        used[0] = True
        return replace(self, activated=self.activated & used, fit=fit)


@dataclass(frozen=True)
class Trials:
    """Fits to sets of rows at one fixed scale."""

    x: Array
    y: Array
    scale: float
    rule: Weighting
    tol: float
    leeway: Array | float = 1.0  # by row: a factor on the 2 sigma that it may move its fit

    def fit(self, rows: Mask, starts: Array) -> Fits:
        """Fit each row of the stack of masks ``rows``."""
        rule = replace(self.rule, prior=rows)
        return irls(self.x, self.y, starts, self.scale, rule, tol=self.tol)


class _Round:
    """Trials against one base fit, whose variance at each row is ``uncertainty`` sigma²."""

    def __init__(self, trials: Trials, state: Activation, uncertainty: Array) -> None:
        self.trials, self.base, self.inside = trials, state.fit, state.inside
        self.resid = trials.y - state.fit.coefs[0] @ trials.x.T
        self.scaled = np.linalg.norm(self.resid, axis=0) / trials.scale / trials.rule.pi
        self.entry_weights = trials.rule.weight(self.scaled / np.sqrt(1 + uncertainty))
        # At delta = 4, a row may move its fitted value by 2 sigma or by 3 standard errors.
        levels = special.erf(np.array([2, constants.CLUSTER_EVIDENCE]) / np.sqrt(2))
        two, three = (chi2_quantile(level, len(trials.y)) for level in levels)
        self.vagueness = uncertainty * three / two
        self.allowance = trials.leeway**2 + self.vagueness

    def admit(self, added: Mask, company: Mask | bool = False) -> tuple[Fits, Array, Mask]:
        """Fit each stack of added rows; return the fits, DFFITS², and if a row got weight.

        Rows of the ``company`` count too, if the fit moves near enough to give them weight.
        """
        trials, base = self.trials, self.base
        step = wls_stack(trials.x, self.resid, base.weights + added * self.entry_weights)
        fits = trials.fit(self.inside | added | company, base.coefs + step)
        moves = np.square(times(fits.coefs - base.coefs, trials.x.T)).sum(axis=1)
        allowed = (added | (company & (fits.weights > 0))) @ self.allowance * trials.scale**2
        used = (added * fits.weights).sum(axis=1) > 0
        return fits, np.where(used, (fits.weights * moves).sum(axis=1) / allowed, 0.0), used

    def judge(
        self, clusters: Mask, delta: float, company: Mask | bool = False
    ) -> tuple[Array, Mask]:
        """Give each cluster a trial; return its DFFITS², and whether it is a candidate."""
        dffits2, passed = np.zeros(len(clusters)), np.zeros(len(clusters), dtype=bool)
        tried = np.flatnonzero(clusters @ (self.entry_weights > 0))  # the others move nothing
        cells = max(self.trials.y.size, self.trials.x.shape[1] ** 2)
        for block in blocks(len(tried), cells, _STACK_CELLS):
            some = tried[block]
            _, dffits2[some], used = self.admit(clusters[some], company)
            passed[some] = used & (dffits2[some] <= delta)
        return dffits2, passed


def activate_once(trials: Trials, labels: Rows, main_fit: Fits, delta: float) -> Activation:
    """Judge each minor cluster against the main fit, then the candidates together."""
    state = Activation.untried(labels, main_fit)
    minor = (labels == np.arange(labels.max() + 1)[:, None]) & ~state.inside
    round_ = _Round(trials, state, np.zeros(len(labels)))
    dffits2, passed = round_.judge(minor, delta)
    state = replace(state, dffits2=dffits2, candidate=passed)
    if not passed.any():
        return state
    fit, joint, used = round_.admit((passed @ minor)[None])
    if used[0] and joint[0] <= delta:
        return state.joined(passed, passed @ minor, float(joint[0]), fit)
    return replace(state, joint_dffits2=float(joint[0]))


def activate_in_rounds(
    trials: Trials,
    labels: Rows,
    main_fit: Fits,
    delta: float,
    trusted: Mask,
    barred: Mask | None = None,
) -> Activation:
    """Judge the trusted clusters, then the others against that sharper fit, while any enter.

    The ``barred`` rows get no trial.
    """
    members = labels == np.arange(labels.max() + 1)[:, None]
    if barred is not None:
        members &= ~barred
    credible = credible_rows(trials.x, trials.y, trusted)
    state = Activation.untried(labels, main_fit)
    state = _next_round(trials, members & trusted, state, delta, trusted, credible)
    while (
        after := _next_round(trials, members, state, delta, trusted, credible)
    ).fit is not state.fit:
        state = after
    return after


def _next_round(
    trials: Trials, members: Mask, state: Activation, delta: float, trusted: Mask, credible: Mask
) -> Activation:
    """Let in the candidates that lie near the fit, or failing that, the best one alone."""
    waiting = members & ~state.inside
    if not waiting.any():
        return state
    leverage = leverages(trials.x, state.fit.weights[0])
    round_ = _Round(trials, state, np.where(credible, leverage, 0))
    fresh = waiting.any(axis=1) & ~state.activated  # an active cluster keeps its first verdict
    waiting &= round_.entry_weights > 0
    # A remote group may lie in several clusters, and the nearest would let the others in by steps.
    company = members.any(axis=0) & ~state.inside & ~trusted
    dffits2, passed = round_.judge(waiting, delta, company)
    state = replace(
        state,
        dffits2=np.where(fresh, dffits2, state.dffits2),
        candidate=np.where(fresh, passed, state.candidate),
    )
    if not passed.any():
        return state
    near = passed & (waiting @ (trials.rule.weight(round_.scaled) > 0))
    # Two distant clusters may each fit the trend and contradict each other. The best is
    # the one that the fit made likeliest: near it, where it predicts well.
    vagueness = np.log1p(waiting @ round_.vagueness / np.maximum(waiting.sum(axis=1), 1))
    surprise = dffits2 * constants.CLUSTER_EVIDENCE**2 / 4 + vagueness
    best = np.arange(len(members)) == np.argmin(np.where(passed, surprise, np.inf))
    for entering in (near, best) if near.any() else (best,):
        rows = entering @ waiting
        fit, joint, used = round_.admit(rows[None])
        if used[0] and joint[0] <= delta:
            break
    return state.joined(entering, rows, float(joint[0]), fit)
