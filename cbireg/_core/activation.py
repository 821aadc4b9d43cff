"""Activation of minor clusters by DFFITS², shared by CBI and CMR."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import blocks, leverages, times, wls_stack
from cbireg._core.types import Array, Mask, Rows

# With delta = 4, a cluster may move its fit by 2 sigma or by 3 standard errors: (3 / 2)^2.
ALLOWANCE = 2.25
# The allowance has a limit, or a wild code in x would always pass: at delta = 4, a move of
# 8 sigma. It rises once the fit's own highest leverage is over 5 times the average, so that
# the long tail of a skewed regressor or a polynomial can enter step by step.
_LIMIT, _USUAL_LEVERAGE = 16.0, 5.0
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
    allowance: float = 0.0  # how many times a row's prediction variance widens the cutoff

    def fit(self, rows: Mask, starts: Array) -> Fits:
        """Fit each row of the stack of masks ``rows``."""
        rule = replace(self.rule, prior=rows)
        return irls(self.x, self.y, starts, self.scale, rule, tol=self.tol)


class _Round:
    """Trials against one base fit."""

    def __init__(self, trials: Trials, state: Activation) -> None:
        self.trials, self.base, self.inside = trials, state.fit, state.inside
        weights = state.fit.weights[0]
        leverage = leverages(trials.x, weights)
        hat = (weights * leverage)[weights * leverage < 1 - 1e-9].max(initial=0)
        usual = _USUAL_LEVERAGE * trials.x.shape[1] / max(np.count_nonzero(weights), 1)
        limit = _LIMIT * max(hat / (1 - hat) / usual, 1)
        self.in_reach = 1 + trials.allowance * leverage <= limit
        self.room = np.minimum(1 + trials.allowance * leverage, limit)
        self.resid = trials.y - state.fit.coefs[0] @ trials.x.T
        sizes = np.linalg.norm(self.resid, axis=0) / trials.scale / trials.rule.pi
        self.has_weight = trials.rule.weight(sizes) > 0
        # A trial starts with the weights that the rows have once prediction error is allowed.
        self.opening = trials.rule.weight(sizes / np.sqrt(np.minimum(1 + leverage, self.room)))

    def parts(self, members: Mask) -> Mask:
        """Return each cluster's waiting rows; only those in reach, if any of them is."""
        waiting = members & ~self.inside & ((self.opening > 0) | (not self.trials.allowance))
        reached = waiting & self.in_reach
        return np.where(reached.any(axis=1, keepdims=True), reached, waiting)

    def admit(self, added: Mask) -> tuple[Fits, Array, Mask]:
        """Fit each stack of added rows; return the fits, DFFITS², and if a row got weight."""
        trials, base = self.trials, self.base
        step = wls_stack(trials.x, self.resid, base.weights + added * self.opening)
        fits = trials.fit(self.inside | added, base.coefs + step)
        moves = np.square(times(fits.coefs - base.coefs, trials.x.T)).sum(axis=1)
        dffits2 = (fits.weights * moves).sum(axis=1) / (added @ self.room * trials.scale**2)
        used = (added * fits.weights).sum(axis=1) > 0
        return fits, np.where(used, dffits2, 0.0), used


def activate(
    trials: Trials, labels: Rows, main_fit: Fits, delta: float, trusted: Mask | None = None
) -> Activation:
    """Judge each minor cluster against the main fit, then the candidates together.

    Given the ``trusted`` rows, their clusters are judged first. The others are then judged
    against that sharper fit, in rounds, for as long as any rows enter.
    """
    members = labels == np.arange(labels.max() + 1)[:, None]
    state = Activation.untried(labels, main_fit)
    if trusted is None:
        return _judge(trials, members, state, delta)
    state = _judge(trials, members & trusted, state, delta)
    while (after := _judge(trials, members, state, delta)).fit is not state.fit:
        state = after
    return after


def _judge(trials: Trials, members: Mask, state: Activation, delta: float) -> Activation:
    """Give each waiting cluster a trial fit, and let in the candidates that agree."""
    waiting = (members & ~state.inside).any(axis=1)
    if not waiting.any():
        return state
    round_ = _Round(trials, state)
    parts = round_.parts(members)
    dffits2, passed = np.zeros(len(members)), np.zeros(len(members), dtype=bool)
    tried = np.flatnonzero(parts @ (round_.opening > 0))  # the others cannot move the fit
    for block in blocks(len(tried), max(trials.y.size, trials.x.shape[1] ** 2), _STACK_CELLS):
        some = tried[block]
        _, dffits2[some], used = round_.admit(parts[some])
        passed[some] = used & (dffits2[some] <= delta)
    fresh = waiting & ~state.activated  # an active cluster keeps the verdict it entered on
    state = replace(
        state,
        dffits2=np.where(fresh, dffits2, state.dffits2),
        candidate=np.where(fresh, passed, state.candidate),
    )

    entering = passed & (parts @ round_.has_weight | (not trials.allowance))
    if entering.any():
        rows = entering @ parts
        fit, joint, used = round_.admit(rows[None])
        if used[0] and joint[0] <= delta:
            return state.joined(entering, rows, float(joint[0]), fit)
        if not state.activated[1:].any():
            state = replace(state, joint_dffits2=float(joint[0]))
    if not (trials.allowance and passed.any()):
        return state
    # Two distant clusters may each fit the trend and contradict each other: one at a time.
    best = int(np.argmin(np.where(passed, dffits2, np.inf)))
    fit, joint, _ = round_.admit(parts[best][None])
    return state.joined(np.arange(len(members)) == best, parts[best], float(joint[0]), fit)
