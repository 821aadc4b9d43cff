"""Activation: the minor clusters that move the fit little are added to the main one.

CBI and CMR share it. `activate_once` is the papers' rule, and `activate_in_rounds` the default's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cbireg._core import constants
from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import blocks, leverages, times, wls_stack
from cbireg._core.scale import chi2_quantile
from cbireg._core.types import Array, Mask, Rows
from cbireg._start.evidence import credible_rows

_STACK_CELLS = 1 << 21
_SIGMAS = 2  # The papers' delta = 4 lets a cluster move its own fitted values by this many sigma.


@dataclass(frozen=True)
class Activation:
    """The verdict on each cluster, by label (0 is the main one), and the resulting fit."""

    dffits2: Array  # 0 for a cluster that lies too far off to get any weight
    candidate: Mask  # whether it passed its own trial
    activated: Mask  # whether it is in the fit
    joint_dffits2: float
    inside: Mask  # by row: those that the fit may use
    fit: Fits

    @classmethod
    def untried(cls, labels: Rows, main_fit: Fits) -> "Activation":
        """Return the state in which only the main cluster is active."""
        is_main = np.arange(labels.max() + 1) == 0
        dffits2, candidate = np.zeros(len(is_main)), np.zeros(len(is_main), dtype=bool)
        return cls(dffits2, candidate, is_main, np.nan, labels == 0, main_fit)

    @property
    def unrefused(self) -> Mask:
        """The clusters that are active, or that lie too far off to have got weight in a trial."""
        return self.activated | (self.dffits2 == 0)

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
    """Makes the trial fits: IRLS on chosen sets of rows, all at one fixed scale."""

    x: Array
    y: Array
    scale: float
    rule: Weighting
    tol: float
    allowed_shift: Array | float = 1.0  # by row: the k of DFFITS², as in `_Round`

    def fit(self, rows: Mask, starts: Array) -> Fits:
        """Fit each row of the stack of masks ``rows``."""
        rule = replace(self.rule, prior=rows.astype(float))
        return irls(self.x, self.y, starts, self.scale, rule, tol=self.tol)


class _Round:
    """Trials of clusters against one base fit, whose variance of prediction at a row is v sigma².

    For a trial fit's weights w and changes d in the fitted values::

        DFFITS² = sum over all rows of w d² / (sigma² * sum over the added rows of (k² + 1.56 v))

    So at delta = 4, a cluster may move its own fitted values by 2k sigma or by 2.5 standard
    errors, since 1.56 is (2.5 / 2)². With several responses it is the like ratio of chi-squares.
    The papers have k = 1 and v = 0.
    """

    def __init__(self, trials: Trials, state: Activation, v: Array) -> None:
        self.trials, self.base, self.inside = trials, state.fit, state.inside
        self.resid = trials.y - state.fit.coefs[0] @ trials.x.T
        self.scaled = np.linalg.norm(self.resid, axis=0) / trials.scale / trials.rule.pi
        # A trial starts from the weights of the studentized residuals.
        self.entry_weights = trials.rule.weight(self.scaled / np.sqrt(1 + v))
        levels = special.erf(np.array([_SIGMAS, constants.CLUSTER_EVIDENCE]) / np.sqrt(2))
        at_two, at_three = (chi2_quantile(level, len(trials.y)) for level in levels)
        self.prediction_term = v * at_three / at_two
        self.denominator_terms = trials.allowed_shift**2 + self.prediction_term

    def trial_fits(self, added: Mask, may_follow: Mask | bool = False) -> tuple[Fits, Array, Mask]:
        """Make a trial fit for each of the (s, n) masks of ``added`` rows.

        Return the s fits, the DFFITS² of each, and whether any added row got weight in it. The rows
        that ``may_follow`` are in every trial too, and count as added if the fit comes near enough
        to give them weight.
        """
        trials, base = self.trials, self.base
        step = wls_stack(trials.x, self.resid, base.weights + added * self.entry_weights)
        fits = trials.fit(self.inside | added | may_follow, base.coefs + step)
        squared_changes = np.square(times(fits.coefs - base.coefs, trials.x.T)).sum(axis=1)
        entered = added | (may_follow & (fits.weights > 0))
        denominators = entered @ self.denominator_terms * trials.scale**2
        used = (added * fits.weights).sum(axis=1) > 0
        dffits2 = (fits.weights * squared_changes).sum(axis=1) / denominators
        return fits, np.where(used, dffits2, 0.0), used

    def judge(
        self, clusters: Mask, delta: float, may_follow: Mask | bool = False
    ) -> tuple[Array, Mask]:
        """Give each cluster a trial; return its DFFITS², and whether that is within ``delta``."""
        dffits2, passed = np.zeros(len(clusters)), np.zeros(len(clusters), dtype=bool)
        tried = np.flatnonzero(clusters @ (self.entry_weights > 0))  # the others move nothing
        cells = max(self.trials.y.size, self.trials.x.shape[1] ** 2)
        for block in blocks(len(tried), cells, _STACK_CELLS):
            some = tried[block]
            _, dffits2[some], used = self.trial_fits(clusters[some], may_follow)
            passed[some] = used & (dffits2[some] <= delta)
        return dffits2, passed

    def deviances(self, clusters: Mask, dffits2: Array) -> Array:
        """Return 1.56 DFFITS² + log(1 + mean(1.56 v)) for each cluster.

        That is about -2 log of its likelihood under the base fit. It is least for a cluster that
        lies near the fit, where the fit predicts well.
        """
        mean_terms = clusters @ self.prediction_term / np.maximum(clusters.sum(axis=1), 1)
        return np.asarray(
            dffits2 * (constants.CLUSTER_EVIDENCE / _SIGMAS) ** 2 + np.log1p(mean_terms)
        )


def activate_once(trials: Trials, labels: Rows, main_fit: Fits, delta: float) -> Activation:
    """Apply the papers' rule: try each minor cluster alone, and then all that passed together.

    If their joint DFFITS² is within ``delta``, all of them are activated, and otherwise none is.
    """
    state = Activation.untried(labels, main_fit)
    minor = (labels == np.arange(labels.max() + 1)[:, None]) & ~state.inside
    round_ = _Round(trials, state, np.zeros(len(labels)))
    dffits2, passed = round_.judge(minor, delta)
    state = replace(state, dffits2=dffits2, candidate=passed)
    if not passed.any():
        return state
    fit, joint, used = round_.trial_fits((passed @ minor)[None])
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
    """Apply the default's rule, which activates clusters in rounds until no more can enter.

    The clusters of trusted rows go first. They make the fit more precise, so that it can judge the
    others better. The ``barred`` rows get no trial.
    """
    members = labels == np.arange(labels.max() + 1)[:, None]  # (clusters, rows)
    if barred is not None:
        members &= ~barred
    credible = credible_rows(trials.x, trials.y, trusted)
    state = Activation.untried(labels, main_fit)
    state = _next_round(trials, members & trusted, state, delta, trusted, credible)
    while True:
        before = state.fit
        state = _next_round(trials, members, state, delta, trusted, credible)
        if state.fit is before:
            return state


def _next_round(
    trials: Trials, members: Mask, state: Activation, delta: float, trusted: Mask, credible: Mask
) -> Activation:
    """Try the clusters that are waiting, and activate some of those that pass.

    All that pass and lie near the fit enter together, if they also pass together. Otherwise only
    the likeliest one enters. A row that is not ``credible`` gets no allowance for the variance of
    its prediction, or a code such as 1e9 would always pass.
    """
    waiting = members & ~state.inside
    if not waiting.any():
        return state
    variances = leverages(trials.x, state.fit.weights[0])
    round_ = _Round(trials, state, np.where(credible, variances, 0))
    undecided = waiting.any(axis=1) & ~state.activated  # an active cluster keeps its first verdict
    waiting &= round_.entry_weights > 0
    # A remote group may lie in several clusters, and the nearest would let the others in by steps.
    untrusted = members.any(axis=0) & ~state.inside & ~trusted
    dffits2, passed = round_.judge(waiting, delta, may_follow=untrusted)
    state = replace(
        state,
        dffits2=np.where(undecided, dffits2, state.dffits2),
        candidate=np.where(undecided, passed, state.candidate),
    )
    if not passed.any():
        return state
    near = passed & (waiting @ (trials.rule.weight(round_.scaled) > 0))
    if near.any():
        fit, joint, used = round_.trial_fits((near @ waiting)[None])
        if used[0] and joint[0] <= delta:
            return state.joined(near, near @ waiting, float(joint[0]), fit)
    # Two distant clusters may each fit the trend and contradict each other, so one enters. It has
    # passed its trial; the rows that followed it there get their own in the next round.
    deviances = np.where(passed, round_.deviances(waiting, dffits2), np.inf)
    best = np.arange(len(members)) == deviances.argmin()
    fit, joint, _ = round_.trial_fits((best @ waiting)[None])
    return state.joined(best, best @ waiting, float(joint[0]), fit)
