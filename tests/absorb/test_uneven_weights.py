"""Short levels whose rows have unequal weights."""

import numpy as np
import pandas as pd
import pytest
from support import quietly

from cbireg import cbi, methods
from cbireg._core.effects import residual_variances


def short_levels(n=3000, size=2, seed=0):
    rng = np.random.default_rng(seed)
    x, errors, logs = rng.normal(size=(3, n))
    return pd.DataFrame(
        {"x": x, "y": x + errors, "w": np.exp(0.7 * logs), "g": np.arange(n) // size}
    )


def test_the_variance_of_a_residual_is_that_of_the_projection():
    rng = np.random.default_rng(0)
    codes, (precisions, weights) = np.arange(12) % 4, rng.uniform(0.2, 5, (2, 12))
    dummies = np.eye(4)[codes] * np.sqrt(precisions)[:, None]
    hat = dummies @ np.linalg.solve(dummies.T * weights @ dummies, dummies.T * weights)
    expected = np.square(np.eye(12) - hat).sum(axis=1)
    np.testing.assert_allclose(
        residual_variances(codes, precisions, weights, np.ones(12)), expected
    )


# The MAD of m is that of the residuals, which in pairs have half of the errors' variance.
@pytest.mark.parametrize(("method", "sigma"), [(cbi, 1), (methods.m, 0.5**0.5)])
def test_sampling_weights_leave_the_scale_consistent(method, sigma):
    res = method("y ~ x", short_levels(), absorb="g", sampling_weights="w")
    assert res.scale == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize("method", [cbi, methods.m, methods.mm])
def test_the_light_row_of_a_pair_is_no_outlier(method):
    with quietly():
        res = method("y ~ x", short_levels(), absorb="g", sampling_weights="w")
    assert res.outlier_share < 0.005


@pytest.mark.parametrize("size", [2, 4])
def test_the_sandwich_of_m_is_that_of_the_fit_on_dummies(size):
    data = short_levels(1200, size).assign(y=lambda d: d.x + (d.y - d.x) / np.sqrt(d.w))
    kwds = {"groups": "g", "use_correction": False}
    res = methods.m("y ~ x", data, absorb="g", weights="w", cov_type="cluster", cov_kwds=kwds)
    x = np.c_[data["x"], pd.get_dummies(data["g"])] * np.sqrt(data[["w"]].to_numpy())
    unclipped = (res.sresid.abs() <= 1.345).to_numpy()
    influence = np.linalg.pinv(x.T * unclipped @ x)[0] @ x.T
    totals = np.bincount(data["g"], influence * res.weights * res.sresid * res.scale)
    assert res.bse["x"] == pytest.approx(np.linalg.norm(totals), rel=0.04)


@pytest.mark.parametrize("seed", range(10))
def test_very_uneven_weights_give_m_no_exact_fit(seed):
    data = short_levels(60, seed=seed).assign(w=lambda d: d.w**2)
    with quietly():
        assert methods.m("y ~ x", data, absorb="g", sampling_weights="w").scale > 0.15
