"""The start's candidates, and its choice among them."""

import numpy as np
import pytest
from statsmodels.regression.quantile_regression import QuantReg

from cbireg._core.standardize import standardize
from cbireg._start.candidates import free_rows, regression_quantiles
from cbireg._start.start import robust_start


def start_of(x, y):
    """Return the start, the rows that it searched, and those among them that it trusts."""
    problem = standardize(np.column_stack([np.ones(len(y)), x]), y[:, None], np.zeros(2, bool))
    start = robust_start(problem)
    rows = problem.order[start.rows]
    return start, rows, rows[start.trusted]


def line(n, seed):
    x, errors = np.random.default_rng(seed).normal(size=(2, n))
    return x, x + errors


@pytest.mark.parametrize("level", [0.2, 0.5, 0.8])
def test_a_rough_quantile_is_near_the_exact_one(level):
    x, y = line(2000, 0)
    x = np.column_stack([np.ones(2000), x])
    found = regression_quantiles(x, y[None], np.zeros((1, 1, 2)), level, np.ones(2000), 1001)
    np.testing.assert_allclose(found[0, 0], QuantReg(y, x).fit(level).params, atol=0.1)


def test_rows_at_a_floor_say_nothing_about_the_scale():
    assert free_rows(np.arange(20.0), 3) == 17
    assert free_rows(np.arange(20.0).clip(7), 3) == 12


@pytest.mark.parametrize("seed", range(4))
def test_a_remote_group_stays_only_if_the_other_rows_agree(seed):
    x, y = line(200, seed)
    x[:20] += 15
    for shift, expected in ((15, 20), (-5, 0)):
        trusted = start_of(x, y + shift * (x > 8))[2]
        assert np.sum(trusted < 20) == expected and np.sum(trusted >= 20) > 175


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shift", [-8, 8])
def test_two_fifths_of_the_responses_may_be_shifted_to_one_side(seed, shift):
    x, y = line(200, seed)
    y[:80] += shift
    start, _, trusted = start_of(x, y)
    assert (trusted >= 80).all() and len(trusted) > 115 and not start.runners_up


def test_a_sample_grows_only_while_a_group_decides_a_coefficient():
    x, y = line(10_000, 0)
    plain = len(start_of(x, y)[1])
    x[:100] += 60
    y[:100] += 60
    assert plain < 1000 < len(start_of(x, y)[1])
