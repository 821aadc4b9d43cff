"""Which minor clusters are let into the fit."""

import numpy as np
import pytest
from support import least_squares

from cbireg._clusters.activation import Trials, activate_in_rounds
from cbireg._core.irls import Weighting
from cbireg._core.psi import bisquare_weight


def activate(x, y, labels, delta):
    """Judge the clusters against the rows of label 0, with sigma known to be 1."""
    trials = Trials(x, y[None], 1.0, Weighting(bisquare_weight), 1e-6)
    main = trials.fit(labels[None] == 0, least_squares(x[labels == 0], y[labels == 0])[None, None])
    return activate_in_rounds(trials, labels, main, delta, labels == 0)


def test_leeway_widens_the_sigmas_allowed_and_not_the_standard_errors():
    x = np.column_stack([np.ones(42), np.append(np.linspace(-1, 1, 40), [2.5, 2.5])])
    labels, y = np.arange(42) // 40, np.append(np.zeros(40), [4.0, 4.0])
    dffits2 = []
    for allowed_shift in (1.0, 2.0):
        trials = Trials(x, y[None], 1.0, Weighting(bisquare_weight), 1e-6, allowed_shift)
        main = trials.fit(labels[None] == 0, np.zeros((1, 1, 2)))
        dffits2.append(activate_in_rounds(trials, labels, main, np.inf, labels >= 0).dffits2[1])
    term = 1.25**2 * x[-1] @ np.linalg.inv(x[:40].T @ x[:40]) @ x[-1]
    assert dffits2[0] / dffits2[1] == pytest.approx((4 + term) / (1 + term))


@pytest.mark.parametrize(("errors", "kept"), [(2.25, True), (2.85, False)])
def test_a_distant_row_may_be_two_and_a_half_standard_errors_off(errors, kept):
    x = np.column_stack([np.ones(201), np.append(np.linspace(-1, 1, 200), 30)])
    y = np.append(
        np.zeros(200), errors * np.sqrt(1 + x[-1] @ np.linalg.inv(x[:-1].T @ x[:-1]) @ x[-1])
    )
    assert activate(x, y, np.arange(201) // 200, 4.0).activated[1] == kept


def test_clusters_that_pass_alone_must_pass_together():
    """Each of these trusted clusters moves the mean a little, and all of them a lot."""
    labels = np.append(np.zeros(40, dtype=int), np.repeat([1, 2, 3, 4], 10))
    x, y = np.ones((80, 1)), 2.0 * (labels > 0)
    trials = Trials(x, y[None], 1.0, Weighting(bisquare_weight), 1e-6)
    main = trials.fit(labels[None] == 0, np.zeros((1, 1, 1)))
    verdicts = activate_in_rounds(trials, labels, main, 1.0, labels >= 0)
    assert verdicts.activated[1:].any() and verdicts.joint_dffits2 <= 1


def test_the_near_edge_of_a_group_does_not_let_the_rest_in_by_steps():
    """Alone, cluster 1 would pass, and then bring cluster 2 within reach."""
    labels = np.repeat([0, 1, 2], [100, 3, 40])
    x = np.column_stack([np.ones(143), np.append(np.linspace(-1.7, 1.7, 100), np.full(43, 5.0))])
    y = np.array([0, 3.0, 5.3])[labels]
    assert activate(x[:103], y[:103], labels[:103], 4.0).activated[1]
    assert not activate(x, y, labels, 4.0).activated[1:].any()
