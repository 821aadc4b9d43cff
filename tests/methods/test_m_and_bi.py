"""OLS, M and BI against statsmodels, the dissertation's chapter 2, and Wiens' Table 1."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import STACKLOSS, THREE, assert_printed, linear, quietly

from cbireg import ConvergenceWarning, datasets, methods

TUNING = 2 * np.sqrt(4 / 21)
WIENS = {"psi": "huber", "scale": "hill-holland", "cov_type": "wiens"}
NULL = "water_temp = 0, acid_conc = 0"


@pytest.mark.parametrize("terms", ["x1 + x2 + C(region)", "0 + x1 + x2", "0 + C(region) + x1"])
def test_ols_has_statsmodels_numbers(terms):
    data = datasets.load("education")
    ours, theirs = methods.ols(f"y ~ {terms}", data), smf.ols(f"y ~ {terms}", data).fit()
    assert ours.params.index.equals(theirs.params.index)
    names = (
        "params bse tvalues pvalues resid fvalue f_pvalue rsquared rsquared_adj df_model df_resid"
    )
    for name in names.split():
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-8, err_msg=name
        )
    assert ours.scale**2 == pytest.approx(theirs.scale)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    new = data.iloc[::7]
    np.testing.assert_allclose(*(r.get_prediction(new).summary_frame() for r in (ours, theirs)))
    np.testing.assert_allclose(*(r.t_test("x1 = 0.1").summary_frame() for r in (ours, theirs)))
    joint = np.eye(len(ours.params))[-2:], [0.1, 0.2]
    np.testing.assert_allclose(*(r.f_test(joint).pvalue for r in (ours, theirs)))
    np.testing.assert_allclose(
        *(r.wald_test(joint, use_f=False, scalar=True).pvalue for r in (ours, theirs))
    )


@pytest.mark.parametrize("norm", ["HuberT", "TukeyBiweight", "Hampel", "AndrewWave", "RamsayE"])
def test_m_agrees_with_rlm(norm):
    data, psi = linear(80, bad=6, shift=(0, 9)), getattr(sm.robust.norms, norm)()
    theirs = smf.rlm(THREE, data, M=psi).fit(conv="coefs", tol=1e-12, maxiter=500)
    ours = methods.m(THREE, data, psi=psi, scale="mad0", cov_type="wiens")
    for name in ("params", "scale", "weights", "bse"):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name
        )


def test_fixed_scale_agrees_with_rlm(stackloss):
    theirs = smf.rlm(STACKLOSS, stackloss).fit(update_scale=False, conv="coefs", tol=1e-12)
    np.testing.assert_allclose(
        methods.m(STACKLOSS, stackloss, scale="mad0", update_scale=False).params, theirs.params
    )
    np.testing.assert_allclose(
        methods.m(STACKLOSS, stackloss, scale=theirs.scale).params, theirs.params
    )


def test_table_2_1(stackloss):
    res = methods.m(STACKLOSS, stackloss)
    assert_printed(
        [*res.params, *res.bse], "-41.0512 0.8267 0.9385 -0.1286 9.7153 0.1180 0.3240 0.1273"
    )
    assert_printed([res.fvalue, *res.anova["sum_sq"]], "87.63 1823.19 118.27 1941.46", units=2)
    assert_printed(res.weights[[3, 4, 21]], "0.817 0.526 0.383")


@pytest.mark.parametrize(
    ("tuning", "printed"),
    [
        (None, "-41.6703 0.8528 0.8730 -0.1224 104.68"),
        (3.5, "-37.013 0.8229 0.5068 -0.0739 14.14"),
    ],
)
def test_tables_2_2_and_2_3(stackloss, tuning, printed):
    # Table 2.3 has -37.0132, where the fully converged intercept is -37.0133.
    res = methods.m(STACKLOSS, stackloss, psi="bisquare", tuning=tuning)
    assert_printed([*res.params, res.anova.loc["Error", "sum_sq"]], printed)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("one_outlier", "109.625 -4.439  109.394 -4.440  109.842 -4.413"),
        ("one_influential", "19.154 1.045  18.297 1.062  54.682 -1.145"),
        ("influential_pair", "13.308 1.425  10.537 1.610  17.749 1.152"),
    ],
)
def test_examples_2_1_to_2_3(name, printed):
    data = datasets.load(name)
    with quietly():
        fits = [methods.m("y ~ x", data, psi=psi) for psi in ("huber", "bisquare")]
    fits.append(methods.bi("y ~ x", data, psi="huber", update_leverage=True))
    assert_printed([fit.params for fit in fits], printed)
    assert methods.bi("y ~ x", data).converged


def test_bi_bisquare(hbk):
    pair = methods.bi("y ~ x", datasets.load("influential_pair"), update_leverage=True)
    assert_printed(pair.params, "18.399 1.115")
    assert_printed(methods.bi(THREE, hbk).params, "-0.934 0.144 0.192 0.183")
    assert_printed(methods.bi("y ~ x", datasets.load("one_influential")).params, "100.76 -4.011")


def test_a_cycle_is_reported_with_its_best_solution():
    with pytest.warns(ConvergenceWarning, match="cycles between 2"):
        res = methods.m("y ~ x", datasets.load("one_outlier"), psi="bisquare")
    assert not res.converged and "cycles" in str(res.summary())
    assert_printed([res.scale, *res.weights[:3]], "2.911 0.9557 0.1084 0.4762")


@pytest.mark.parametrize("method", [methods.m, methods.bi, methods.mm])
def test_iteration_limit_is_reported(stackloss, method):
    with pytest.warns(ConvergenceWarning, match="2 iterations"):
        assert not method(STACKLOSS, stackloss, maxiter=2).converged


@pytest.mark.parametrize(
    ("fit", "options", "params", "bse", "sigma", "pvalue"),
    [
        (
            methods.ols,
            {},
            [-39.92, 0.7156, 1.2953, -0.1521],
            [11.90, 0.1349, 0.3680, 0.1563],
            3.243,
            0.0073,
        ),
        (
            methods.ols,
            {"subset": [2, *range(5, 21)]},
            [-37.65, 0.7977, 0.5773, -0.0671],
            [4.732, 0.0674, 0.1660, 0.0616],
            1.253,
            0.0112,
        ),
        (
            methods.m,
            {"tuning": 1.5, **WIENS},
            [-41.07, 0.7962, 1.0562, -0.1355],
            [10.79, 0.1223, 0.3338, 0.1418],
            2.942,
            0.0147,
        ),
        (
            methods.m,
            {"tuning": TUNING, **WIENS},
            [-39.33, 0.8288, 0.7590, -0.1087],
            [8.447, 0.0958, 0.2613, 0.1110],
            2.303,
            0.0237,
        ),
        (
            methods.bi,
            {"tuning": TUNING, "leverage": "sqrt", **WIENS},
            [-38.82, 0.8326, 0.7174, -0.1075],
            [3.883, 0.1106, 0.2258, 0.0614],
            2.118,
            0.0074,
        ),
        (
            methods.bi,
            {"tuning": TUNING, **WIENS},
            [-41.749, 0.7995, 1.0639, -0.1310],
            [5.426, 0.1442, 0.3945, 0.0734],
            3.194,
            0.0236,
        ),
    ],
    ids=list("ABCDEF"),
)
def test_wiens_table_1(stackloss, fit, options, params, bse, sigma, pvalue):
    res = fit(STACKLOSS, stackloss, **options)
    # Wiens stops iterating at a change of 0.01.
    assert (np.abs(res.params - params) <= [0.02, 1e-3, 1e-3, 1e-3]).all()
    np.testing.assert_allclose(res.bse, bse, rtol=0.003)
    assert res.f_test(NULL).pvalue == pytest.approx(pvalue, abs=1e-4)
    if fit is not methods.ols:
        printout = sm.OLS(*res.pseudovalues()).fit()
        np.testing.assert_allclose([printout.params, printout.bse], [res.params, res.bse])
        assert printout.f_test(NULL).pvalue == pytest.approx(pvalue, abs=1e-4)
    assert np.sqrt(getattr(res, "v2", res.scale**2)) == pytest.approx(sigma, abs=1e-3)


def test_pseudovalues_of_m_regress_on_the_design(stackloss):
    res = methods.m(STACKLOSS, stackloss, **WIENS)
    np.testing.assert_allclose(res.pseudovalues()[1], res.model.exog)
