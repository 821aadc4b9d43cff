"""Search for two or three lines, from fixed splits of the rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbireg._core import constants
from cbireg._core.linalg import has_three_values
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask, Rows
from cbireg._populations.distinct import are_distinct, least_gap, may_part
from cbireg._populations.mixture import Mixtures, Sample, from_splits, likeliest, resumed
from cbireg._populations.screen import flatness, moment_scores

_FIRST_STEPS, _MORE_STEPS, _FINALISTS = 6, 40, 2
_MOST_DIRECTIONS, _MOST_CURVED, _MOST_LEVELS = 2, 6, 8
_KNOTS, _KNOT_COST = np.array([0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97]), 1.5


@dataclass(frozen=True)
class Search:
    """The search among the rows of a problem, given a robust fit's ``scaled`` residuals."""

    problem: Problem
    scaled: Array
    scale: float
    kept: Mask
    hurried: bool = False  # whether to use fewer rows, and give up on lines that stay close

    @cached_property
    def _rows(self) -> Rows:
        most = constants.MIXTURE_ROWS[0 if self.hurried else 1]
        return self.problem.representative(max(most, 20 * self.problem.p))

    @cached_property
    def _part(self) -> Problem:
        return self.problem.take(self._rows).without_case_weights()

    @cached_property
    def sample(self) -> Sample:
        """The rows that are searched."""
        return Sample.of(self._part, self.scaled[self._rows], self.scale, self.kept[self._rows])

    @property
    def has_room(self) -> bool:
        """Whether there are enough rows for two lines."""
        p = self.problem.p
        return len(self._rows) >= max(constants.FEWEST_MIXTURE_ROWS, 8 * p) and self.scale > 0

    @cached_property
    def _scores(self) -> Array:
        return moment_scores(self.sample)

    def looks_plain(self) -> bool:
        """Tell whether the rows kept look like one line with normal errors, at little cost."""
        most = constants.PLAIN_SCORE + 2 * np.log(len(self._scores))
        return bool(self._scores.max() < most and flatness(self.sample) <= constants.FLAT_SCORE)

    def _splits(self, among: Array, scaled: Array) -> Array:
        """Return (s, m) ways to part some rows in two, given their residuals from one line.

        Parallel lines differ in the sign of the residual. Crossing lines differ in its product with
        a regressor, and separate clouds in the regressor itself or in the response.
        """
        gates, weights = self.sample.gates[:, 1:], among / among.sum()
        y = self._part.unweigh(self.sample.y[0])
        sides = [scaled > scaled @ weights, y > y @ weights]
        for column in np.argsort(-self._scores[1:], kind="stable")[:_MOST_DIRECTIONS]:
            beyond = gates[:, column] > gates[:, column] @ weights
            sides += [beyond, beyond == sides[0]]
        return np.array(sides, dtype=float)

    def _best(self, starts: Array) -> Mixtures:
        first = from_splits(self.sample, starts, _FIRST_STEPS)
        finalists = first.take(np.argsort(-first.log_likelihoods, kind="stable")[:_FINALISTS])
        if self.hurried and not may_part(self.sample, finalists):
            return finalists.take([0])
        found = resumed(self.sample, finalists, _MORE_STEPS, constants.MIXTURE_TOL)
        return found.take([int(found.log_likelihoods.argmax())]).by_size(self.sample.cases)

    def _with_one_more(self, lines: Array, scaled: Array) -> Mixtures:
        """Fit one line more than some (k, m) posteriors have: split each, or add the outliers'."""
        starts = []
        for j, (own, resid) in enumerate(zip(lines, scaled, strict=True)):
            for side in self._splits(own, resid.clip(-10, 10)):
                starts.append([*np.delete(lines, j, axis=0), own * side, own * (1 - side)])
        left = 1 - lines.sum(axis=0)
        for rows in (left, left * (scaled[0] > 0), left * (scaled[0] < 0)):
            if rows.sum() >= constants.LEAST_POPULATION * len(rows):
                starts.append([*lines, rows])
        return self._best(np.array(starts))

    @cached_property
    def two(self) -> Mixtures:
        """The best mixture of two lines."""
        sample = self.sample
        return self._aligned(self._with_one_more(sample.kept[None] * 1.0, sample.scaled[None]))

    def _aligned(self, two: Mixtures) -> Mixtures:
        """Make the same line the upper one in each level of the factors, if that fits as well.

        Two lines can change places within a level at no cost, as each has its own effect there.
        """
        sample = self.sample
        dummies = sample.gates[:, ~has_three_values(sample.gates)]
        if dummies.shape[1] == 1 or least_gap(sample, two) < constants.LINES_APART:
            return two
        cells = np.unique(dummies, axis=0, return_inverse=True)[1].ravel()
        gaps = np.diff(two.coefs[0], axis=0)[0] @ sample.x.T / two.scales.mean()
        means = (np.bincount(cells, gaps) / np.bincount(cells))[cells]
        is_turned = means * (np.sign(np.median(means)) or 1) < -constants.LINES_APART / 2
        if not is_turned.any():
            return two
        starts = np.where(is_turned, two.posteriors[:, ::-1], two.posteriors)
        other = from_splits(sample, starts, _MORE_STEPS)
        is_as_good = other.log_likelihoods[0] > two.log_likelihoods[0] - np.log(len(gaps))
        return other.by_size(sample.cases) if is_as_good else two

    @cached_property
    def three(self) -> Mixtures:
        """The best mixture of three lines."""
        sample, two = self.sample, self.two
        scaled = (sample.y - two.coefs[0] @ sample.x.T) / two.scales[0, :, None]
        return self._with_one_more(two.posteriors[0], scaled)

    @cached_property
    def _one_curve(self) -> float:
        """The log likelihood of one population with a curve, less the cost of the curve's knots.

        The curve is a cubic in the likeliest columns, or their levels if they have few. It is tried
        with and without knots in the first of them, and in the fit.
        """
        sample, cubics = self.sample, []
        columns = [sample.gates[:, 1 + j] for j in np.argsort(-self._scores[1:], kind="stable")]
        if len(columns) > 1:  # a response that needs a transform bends along the fit
            fit = self._part.unweigh(sample.y[0] - self.scale * sample.scaled)
            fit = (fit - fit[sample.kept].mean()) / (fit[sample.kept].std() or 1)
            columns.insert(1, fit.clip(-6, 6))
        for z in columns[:_MOST_CURVED]:
            levels = np.unique(z)
            cubics += [z**2, z**3] if len(levels) > _MOST_LEVELS else [z == at for at in levels[2:]]
        knots = [(z, np.unique(np.quantile(z, _KNOTS))) for z in columns[:2]]
        hinges = [np.maximum(z - knot, 0) for z, some in knots for knot in some]
        starts, found = np.array([[sample.kept], [np.ones(len(sample.x))]], dtype=float), []
        for more in ([], hinges):
            x = np.column_stack([sample.x, *(self._part.weigh(1.0 * z) for z in cubics + more)])
            fitted = from_splits(replace(sample, x=x), starts, _MORE_STEPS)
            found.append(fitted.log_likelihoods.max() - _KNOT_COST * len(more))
        return float(max(found))

    def holds(self, mixture: Mixtures, smaller: Mixtures | None = None) -> bool:
        """Tell whether a mixture has distinct lines, and beats one curve and a smaller mixture."""
        if not are_distinct(self._part, self.sample, mixture):
            return False
        (m, p), k = self.sample.x.shape, mixture.scales.shape[1]
        needed = constants.LINE_EVIDENCE * np.log(m) + p + self.sample.gates.shape[1]
        if least_gap(self.sample, mixture) < constants.NEAR_LINES[0]:
            needed *= constants.NEAR_LINES[1]
        own = mixture.log_likelihoods[0]
        beats_smaller = smaller is None or own > smaller.log_likelihoods[0] + needed
        return bool(beats_smaller and own > self._one_curve + (k - 1) * needed)

    def best(self, most: int) -> Mixtures | None:
        """Return the mixture of at most so many lines that holds, or None for one population."""
        if not self.has_room:
            return None
        if most > 2 and self.holds(self.three, self.two):
            return self.three
        return self.two if self.holds(self.two) else None

    def second_population(self) -> Mask:
        """Mark the user's rows that are on the smaller of two lines, if there are two.

        What a hurried search finds in a sample, the full one must bear out, so that the two agree.
        """
        search, mixture = self, self.best(2)
        if mixture is not None and len(self._rows) < self.problem.n:
            search = replace(self, hurried=False)
            mixture = search.best(2)
        if mixture is None:
            return self.problem.user_rows(np.zeros(self.problem.n, dtype=bool))
        posteriors = search.on_all_rows(mixture, 0, 1.0)[1].posteriors[0]
        return self.problem.user_rows(likeliest(posteriors) == 2)

    def on_all_rows(self, mixture: Mixtures, steps: int, tol: float) -> tuple[Sample, Mixtures]:
        """Carry a mixture from the sample over to all the problem's rows."""
        whole = Sample.of(self.problem, self.scaled, self.scale, self.kept)
        # The gate's columns were standardized on the sample.
        logits = mixture.gate[0] @ self.sample.gates.T
        gate = np.linalg.lstsq(whole.gates[self._rows], logits.T)[0]
        found = resumed(whole, replace(mixture, gate=gate.T[None]), steps, tol)
        return whole, found.by_size(whole.cases)
