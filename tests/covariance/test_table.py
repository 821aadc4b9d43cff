"""What every line of the table of covariances must do, so that a new one is tested at once."""

import pickle

import numpy as np
import pytest
from support import THREE, linear, quietly, thin_sandwich

from cbireg import compare, methods
from cbireg._covariance.table import COV_TYPES

# A value for each keyword that some covariance cannot do without.
NEEDED = {"groups": "firm", "time": "year", "maxlags": 1}
SANDWICHES = [name for name, kind in COV_TYPES.items() if kind.read]
DATA = linear(900, seed=4).assign(firm=np.arange(900) // 30, year=np.arange(900) % 30)
DATA["third"] = np.random.default_rng(0).integers(3, size=900)


def fit(name, formula=THREE, **options):
    cov_kwds = {key: value for key, value in NEEDED.items() if key in COV_TYPES[name].keywords}
    return methods.mm(formula, DATA, cov_type=name, cov_kwds=cov_kwds, **options)


@pytest.mark.parametrize("name", SANDWICHES)
def test_with_independent_errors_of_one_variance_it_is_near_least_squares(name):
    np.testing.assert_allclose(fit(name).bse, methods.ols(THREE, DATA).bse, rtol=0.4)


@pytest.mark.parametrize("name", SANDWICHES)
def test_its_meats_give_about_the_standard_errors_of_its_estimate(name):
    """The error of a prediction comes from the meats only if the factor is absorbed."""
    with quietly():
        absorbed, dummies = fit(name, absorb="third"), fit(name, f"{THREE} + C(third)")
    errors = (res.get_prediction().se_mean for res in (absorbed, dummies))
    np.testing.assert_allclose(*errors, rtol=0.1)


@pytest.mark.parametrize("name", SANDWICHES)
@thin_sandwich
def test_it_is_stored_as_a_record_and_serves_what_follows_a_fit(name):
    res = fit(name)
    stored = pickle.dumps(res)
    assert b"_covariance" not in stored, "Give the estimator an entry in _storage/own.py."
    loaded = pickle.loads(stored)
    assert loaded.hausman_test().table.equals(res.hausman_test().table)
    assert "Standard errors and tests use the" in " ".join(str(loaded.summary()).split())
    assert (COV_TYPES[name].label or name) in str(compare([loaded]))
