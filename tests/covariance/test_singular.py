"""A sandwich of too low a rank gives no statistic, whichever kind it is."""

import numpy as np
import pandas as pd
import pytest
from support import quietly

from cbireg import cbi, methods
from cbireg.exceptions import FitWarning


def noise(seed=0):
    rng, row = np.random.default_rng(seed), np.arange(600)
    columns = {"year": row % 20, "f": rng.integers(21, size=600), "w": rng.uniform(1, 3, 600)}
    return pd.DataFrame(columns).assign(y=rng.normal(size=600))


@pytest.mark.parametrize("method", [cbi, methods.ols])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "hac-groupsum", "cov_kwds": {"time": "year", "maxlags": 1}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "year"}, "sampling_weights": "w"},
    ],
)
def test_twenty_groups_cannot_test_twenty_constraints(method, options):
    with quietly():
        res = method("y ~ C(f)", noise(), **options)
    # The totals of 20 groups sum to zero, so they span 19 directions.
    assert np.isnan(res.fvalue)
    with pytest.warns(FitWarning, match="cannot test 20 constraints.*rank 19"):
        assert np.isnan(res.f_test("f").fvalue)


def test_a_dummy_for_each_period_leaves_driscoll_kraay_nothing():
    options = {"cov_type": "hac-groupsum", "cov_kwds": {"time": "year", "maxlags": 1}}
    with pytest.warns(FitWarning, match="fits every period separately"):
        res = methods.ols("y ~ C(year)", noise(), **options)
    assert (res.bse == 0).all()
