"""Precision weights, against WLS, lmrob, and fits to the rescaled rows."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import EVERY, SEVERAL, THREE, linear, matrix, quietly, recorded

from cbireg import DataError, cbi, datasets, methods

LMROB = recorded("robustbase")["weighted"]


def weighted(n=120):
    """Errors of variance 9 / w, in y and in a second response z."""
    rng = np.random.default_rng(2)
    data = linear(n).assign(w=np.exp(rng.uniform(0, 6, n)))
    errors = 3 * rng.normal(size=(2, n)) / np.sqrt(data["w"].to_numpy())
    return data.assign(y=1 + data["x1"] + errors[0], z=data["x2"] + errors[1])


@pytest.mark.parametrize("terms", ["x1 + x2", "0 + x1 + x2", "0 + C(x3 > 0) + x1"])
def test_ols_equals_wls(terms):
    data = weighted()
    ours = methods.ols(f"y ~ {terms}", data, weights="w")
    theirs = smf.wls(f"y ~ {terms}", data, weights=data["w"]).fit()
    for name in ("params", "bse", "resid", "fvalue", "rsquared", "rsquared_adj", "df_model"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)
    assert ours.scale**2 == pytest.approx(theirs.scale)
    np.testing.assert_allclose(ours.anova["sum_sq"].iloc[:2], [theirs.ess, theirs.ssr])
    np.testing.assert_allclose(ours.sresid, theirs.resid_pearson)
    np.testing.assert_array_equal(ours.prior_weights, data["w"])
    assert (ours.weights == 1).all()


def test_prediction_limits_take_the_new_weights():
    data = weighted()
    ours, theirs = (
        methods.ols(THREE, data, weights="w"),
        smf.wls(THREE, data, weights=data["w"]).fit(),
    )
    new = data.head(5).assign(w=[1, 2, 3, 50, 0.1])
    pairs = [
        (ours.get_prediction(), theirs.get_prediction()),
        (ours.get_prediction(weights=4), theirs.get_prediction(weights=4)),
        (ours.get_prediction(weights="w"), theirs.get_prediction()),
        (ours.get_prediction(new), theirs.get_prediction(new, weights=new["w"])),
        (ours.get_prediction(new, weights=7.0), theirs.get_prediction(new, weights=7.0)),
    ]
    for pair in pairs:
        np.testing.assert_allclose(*(found.summary_frame() for found in pair))
    with pytest.warns(UserWarning, match="new rows have none"):
        ours.get_prediction(new.drop(columns="w"))


@pytest.mark.parametrize("name", LMROB)
def test_mm_agrees_with_lmrob(name):
    data = datasets.load(name)
    with quietly():
        res = methods.mm(LMROB[name]["formula"], data, weights=np.arange(len(data)) % 3 + 1)
    np.testing.assert_allclose(res.params, LMROB[name]["params"], rtol=0, atol=1e-3)
    assert res.scale == pytest.approx(LMROB[name]["scale"], rel=1e-4)


@pytest.mark.parametrize(
    ("model", "options"),
    [(methods.M, {}), (methods.M, {"scale": 2.0}), (methods.BI, {}), (methods.MM, {})],
)
def test_weights_rescale_the_rows(model, options):
    data = weighted()
    root = np.sqrt(data["w"].to_numpy())
    ours = model(data["y"], matrix(data), weights=data["w"]).fit(**options)
    plain = model(data["y"] * root, matrix(data) * root[:, None]).fit(**options)
    for name in ("params", "bse", "scale", "weights", "sresid"):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(plain, name), rtol=1e-5, atol=1e-6, err_msg=name
        )


@pytest.mark.parametrize("method", EVERY)
def test_scale_is_that_of_weight_one_and_the_unit_of_the_weights_is_free(method):
    data, formula = weighted(400), "y + z ~ x1 + x2" if method in SEVERAL else "y ~ x1 + x2"
    data.loc[0, "y"] += 300 / np.sqrt(data.loc[0, "w"])
    with quietly():
        res, other = (method(formula, data, weights=data["w"] * unit) for unit in (1, 4))
    if method is not methods.ols:
        np.testing.assert_allclose(res.scale, 3, rtol=0.2)
        assert 0 in res.outliers
    np.testing.assert_allclose(other.scale, 2 * res.scale)
    np.testing.assert_allclose(other.conf_int(), res.conf_int())
    for name in ("v2", "vw2", "objective"):
        assert getattr(other, name, 0) == pytest.approx(4 * getattr(res, name, 0))


def test_pseudovalues_carry_the_weights():
    res = methods.m(THREE, weighted(), weights="w", cov_type="wiens")
    printout = sm.OLS(*res.pseudovalues()).fit()
    np.testing.assert_allclose([printout.params, printout.bse], [res.params, res.bse])


def test_weight_zero_drops_a_row():
    data = weighted()
    data.loc[:9, "w"] = 0
    res, without = cbi(THREE, data, weights="w"), cbi(THREE, data.loc[10:], weights="w")
    np.testing.assert_array_equal(res.conf_int(), without.conf_int())
    assert res.nobs == 110


def test_a_calibration_line_covers_with_its_weights():
    x, covered = np.repeat([1, 2, 5, 10, 20, 50, 100, 200.0], 3), 0
    for seed in range(100):
        y = 2 * x * (1 + 0.03 * np.random.default_rng(seed).normal(size=24))
        with quietly():
            low, high = cbi("y ~ x", {"x": x, "y": y}, weights=x**-2).conf_int().loc["x"]
        covered += low < 2 < high
    assert covered >= 89  # the 1% point for 95% coverage


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_a_bad_weight_is_named(value):
    data = weighted()
    data.loc[17, "w"] = value
    with pytest.raises(DataError, match="row 17"):
        cbi(THREE, data, weights="w")
