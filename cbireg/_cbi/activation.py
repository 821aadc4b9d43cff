"""Activation of minor clusters by DFFITS², shared by CBI and CMR."""

from dataclasses import dataclass, replace

import numpy as np

from cbireg._core.irls import Fits, Weighting, irls
from cbireg._core.linalg import blocks, leverages, times, wls_stack
from cbireg._core.types import Array, Mask, Rows

# With delta = 4, a cluster may move its fit by 2 sigma or by 3 standard errors: (3 / 2)^2.
ALLOWANCE = 2.25
# However uncertain the prediction, the cutoff widens by no more than this factor: at the
# default, no cluster may move its own fitted values by more than 8 sigma.
_MOST_ROOM = 16.0
_STACK_CELLS = 1 << 21


@dataclass(frozen=True)
class Activation:
    """The verdict on each cluster, by label (0 is the main one), and the resulting fit."""

    dffits2: Array
    candidate: Mask
    activated: Mask
    joint_dffits2: float
    fit: Fits

    @classmethod
    def untried(cls, count: int, main_fit: Fits) -> "Activation":
        """Return the state in which only the main cluster, of ``count``, is active."""
        nothing = np.zeros(count, dtype=bool)
        return cls(np.zeros(count), nothing, np.arange(count) == 0, np.nan, main_fit)

    def joined(self, entering: Mask, dffits2: float, fit: Fits) -> "Activation":
        """Return the state after a round. The joint DFFITS² is that of the largest round."""
        if self.activated[1:].any():
            dffits2 = max(dffits2, self.joint_dffits2)
        return replace(self, activated=self.activated | entering, joint_dffits2=dffits2, fit=fit)

    def settled(self, labels: Rows, fit: Fits) -> "Activation":
        """Return the verdicts for the last fit, in which a cluster may have lost its weight."""
        used = np.bincount(labels, fit.weights[0], len(self.activated)) > 0
        used[0] = True
        return replace(self, activated=self.activated & used, fit=fit)


@dataclass(frozen=True)
class Trials:
    """Fits to sets of rows at one fixed scale, and how far they move a fit."""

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

    def openings(self, base: Fits, leverage: Array) -> tuple[Array, Array]:
        """Return each row's weight at the base fit, without and with prediction error."""
        sizes = np.linalg.norm(self.y - base.coefs[0] @ self.x.T, axis=0) / self.scale
        sizes /= self.rule.pi
        stretch = np.sqrt(np.minimum(1 + leverage, _MOST_ROOM)) if self.allowance else 1.0
        return self.rule.weight(sizes), self.rule.weight(sizes / stretch)

    def admit(self, base: Fits, inside: Mask, added: Mask, opening: Array) -> Fits:
        """Fit the rows inside with each stack of added rows, which start at their openings."""
        weights = base.weights + added * opening
        resid = self.y - base.coefs[0] @ self.x.T
        return self.fit(inside | added, base.coefs + wls_stack(self.x, resid, weights))

    def dffits2(self, base: Fits, fits: Fits, added: Mask, leverage: Array) -> Array:
        """Return the weighted change in the fitted values, per added row."""
        moves = np.square(times(fits.coefs - base.coefs, self.x.T)).sum(axis=1)
        room = added @ np.minimum(1 + self.allowance * leverage, _MOST_ROOM)
        used = (added * fits.weights).any(axis=1)
        return np.where(used, (fits.weights * moves).sum(axis=1) / (room * self.scale**2), 0.0)


def activate(
    trials: Trials, labels: Rows, main_fit: Fits, delta: float, trusted: Mask | None = None
) -> Activation:
    """Judge each minor cluster against the main fit, then the candidates together.

    Given the ``trusted`` rows, their clusters are judged first. The others are then judged
    against that sharper fit, in rounds, for as long as any of them enters.
    """
    members = labels == np.arange(labels.max() + 1)[:, None]
    state = Activation.untried(len(members), main_fit)
    if trusted is None:
        return _round(trials, members, state, delta, ~state.activated)
    state = _round(trials, members, state, delta, members @ trusted & ~state.activated)
    while not state.activated.all():
        before, state = state, _round(trials, members, state, delta, ~state.activated)
        if state.fit is before.fit:
            break
    return state


def _round(
    trials: Trials, members: Mask, state: Activation, delta: float, judged: Mask
) -> Activation:
    """Give each judged cluster a trial fit, and let in the candidates that agree."""
    if not judged.any():
        return state
    base, inside = state.fit, state.activated @ members
    leverage = leverages(trials.x, base.weights[0])
    now, opening = trials.openings(base, leverage)
    dffits2, candidate = np.where(judged, 0, state.dffits2), state.candidate & ~judged
    tried = np.flatnonzero(judged & (members @ (opening > 0)))  # the others cannot move the fit
    for part in blocks(len(tried), max(trials.y.size, trials.x.shape[1] ** 2), _STACK_CELLS):
        some = tried[part]
        fits = trials.admit(base, inside, members[some], opening)
        dffits2[some] = trials.dffits2(base, fits, members[some], leverage)
        candidate[some] = (members[some] * fits.weights).any(axis=1) & (dffits2[some] <= delta)
    state = replace(state, dffits2=dffits2, candidate=candidate)

    entering = candidate & judged & (members @ (now > 0))
    if entering.any():
        added = (entering @ members)[None]
        fit = trials.admit(base, inside, added, opening)
        joint = float(trials.dffits2(base, fit, added, leverage)[0])
        if joint <= delta and (added * fit.weights).any():
            return state.joined(entering, joint, fit)
        if not state.activated[1:].any():
            state = replace(state, joint_dffits2=joint)
    waiting = np.flatnonzero(candidate & judged)
    if not (trials.allowance and len(waiting)):
        return state
    # Two distant clusters may each fit the trend and contradict each other: one at a time.
    best = waiting[np.argmin(dffits2[waiting])]
    fit = trials.admit(base, inside, members[best][None], opening)
    return state.joined(np.arange(len(members)) == best, float(dffits2[best]), fit)
