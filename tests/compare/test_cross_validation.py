"""``Comparison.cross_validate``."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats
from support import THREE, least_squares, linear, matrix, quietly, thin_sandwich

from cbireg import DataError, FitWarning, cbi, compare, methods

BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def validated(*fits):
    return compare(dict(zip("abc", fits, strict=False))).cross_validate(progress=False)


def panel(firms, years):
    x, e = np.random.default_rng(0).normal(size=(2, firms * years))
    firm, year = np.divmod(np.arange(len(x)), years)
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": 2 * x + e})


def rho(u, c):
    return 1 - np.maximum(1 - (u / c) ** 2, 0) ** 3


def reweighted_scale(resid, weights):
    first = optimize.brentq(
        lambda s: np.average(rho(resid / s, 1.547645), weights=weights) - 0.5, 0.01, 100
    )
    near = np.abs(resid) <= 2.5 * first
    return np.average(resid[near] ** 2, weights=weights[near]) ** 0.5 / stats.truncnorm.std(
        -2.5, 2.5
    )


@pytest.mark.parametrize("weighted", [False, True])
@thin_sandwich
def test_against_a_naive_computation(weighted):
    data = linear(83, bad=6)
    weights = np.random.default_rng(0).uniform(1, 4, 83) if weighted else np.ones(83)
    folds, y = (data["y"].rank().to_numpy() - 1) % 10, data["y"].to_numpy()
    resid, models = np.empty((2, 83)), [("x1", "x2"), ("x1", "x3")]
    for row, columns in zip(resid, models, strict=True):
        x = matrix(data, columns)
        for out in (folds == fold for fold in range(10)):
            row[out] = y[out] - x[out] @ least_squares(x[~out], y[~out], weights[~out])
    scale = min(reweighted_scale(row, weights) for row in resid)
    normal = integrate.quad(lambda u: rho(u, 3.44) * stats.norm.pdf(u), -9, 9)[0]
    squares = rho(resid / scale, 3.44) * scale**2 / normal
    errors = np.sqrt(np.average(squares, axis=1, weights=weights))
    excess = squares[1] - squares[0]
    terms = (excess - np.average(excess, weights=weights)) * weights / weights.mean()

    options = {"sampling_weights": weights} if weighted else {}
    table = validated(*(methods.ols(f"y ~ {a} + {b}", data, **options) for a, b in models))
    np.testing.assert_allclose(table["error"], errors, rtol=1e-5)
    np.testing.assert_allclose(table["difference"], errors - errors.min(), atol=1e-5)
    assert table["std_err"].max() == pytest.approx(stats.sem(terms) / errors.sum(), rel=1e-4)
    assert table["std_err"][table["error"].idxmin()] == 0


def test_normal_errors_give_their_standard_deviation():
    data = linear(3000).assign(y=lambda d: 7 * d["y"])
    assert validated(methods.ols(THREE, data))["error"].item() == pytest.approx(7, rel=0.04)


def test_it_picks_the_true_model_where_squared_error_does_not():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, noise, e = rng.normal(size=(3, 150))
        bad = np.arange(150) < 22
        data = pd.DataFrame({"x": x, "proxy": 0.8 * x + 0.6 * noise + 3 * bad})
        data["y"] = 2 * x + e + 12 * bad
        with quietly():
            fits = [cbi(f"y ~ {name}", data) for name in ("x", "proxy")]
        assert np.mean(fits[0].resid ** 2) > np.mean(fits[1].resid ** 2)
        table = validated(*fits)
        assert table.loc["b", "difference"] > 2 * table.loc["b", "std_err"] > 0


def test_the_order_of_the_rows_and_of_the_fits_has_no_say():
    data = linear(60, bad=5).round({"y": 0})
    formulas = ["y ~ x1 + x2", "y ~ x1 + x3"]
    first = validated(*(methods.m(formula, data) for formula in formulas))
    second = validated(*(methods.m(formula, data[::-1]) for formula in formulas[::-1]))
    np.testing.assert_allclose(first, second[::-1], atol=1e-8)


def test_counts_are_dealt_like_the_repeated_rows():
    data = linear(40, bad=3).assign(k=np.random.default_rng(0).integers(1, 25, 40))
    long = data.loc[data.index.repeat(data["k"])]
    ours = compare(THREE, data, ["OLS", "M"], freq_weights="k").cross_validate(False)
    theirs = compare(THREE, long, ["OLS", "M"]).cross_validate(False)
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


def test_clusters_stay_whole():
    """Noise that is constant in a firm predicts the firm's error, but not a new firm's."""
    rng = np.random.default_rng(0)
    firms = pd.DataFrame(rng.normal(size=(30, 13))).add_prefix("z").assign(firm=range(30))
    data = firms.loc[firms.index.repeat(10)].reset_index(drop=True)
    data["y"] = data.pop("z12") + 0.3 * rng.normal(size=300)
    for options, best in (({}, "b"), (BY_FIRM, "a")):
        fits = methods.ols("y ~ 1", data, **options), methods.ols("y ~ . - firm", data)
        assert validated(*fits)["error"].idxmin() == best


@pytest.mark.parametrize("options", [{}, BY_FIRM])
def test_absorbed_factors_predict_as_dummies_do(options):
    data = panel(30, 8).assign(y=lambda d: d["y"] + 5 * np.sin(d["firm"]) + d["year"])
    with quietly():
        absorbed = methods.ols("y ~ x", data, absorb=["firm", "year"], **options)
        dummies = methods.ols("y ~ x + C(firm) + C(year)", data, **options)
        table = validated(absorbed, dummies, methods.ols("y ~ x", data, absorb="firm"))
    assert table.loc["a", "error"] == pytest.approx(table.loc["b", "error"])
    assert 0.9 < table.loc["a", "error"] < 1.4 < table.loc["c", "error"]


def test_rows_that_cannot_be_predicted_count_for_no_fit():
    data = panel(30, 8)
    data.loc[:2, "firm"] = [97, 98, 99]
    with pytest.warns(FitWarning, match="3 of the 240 held-out rows cannot be predicted"):
        table = validated(methods.ols("y ~ x", data, absorb="firm"), methods.ols("y ~ x", data))
    assert table["error"].between(0.8, 1.3).all()


def test_a_method_that_failed_has_no_error():
    table = compare(THREE, linear(), ["LTS", "OLS"], sampling_weights=np.arange(50, 150))
    assert table.cross_validate(False)["error"].isna().tolist() == [True, False]


def test_refusals():
    data = linear().assign(y=lambda d: d["y"] + 20)
    res = methods.ols(THREE, data)
    others = {
        "same response": methods.ols("np.log(y) ~ x1", data),
        "same rows": methods.ols(THREE, data[1:]),
        "same freq_weights or": methods.ols(THREE, data, freq_weights=[2] * 100),
        "needs cbireg's fits": smf.ols(THREE, data).fit(),
    }
    for message, other in others.items():
        with pytest.raises(DataError, match=message):
            validated(res, other)


def test_counts_beside_absorbed_clusters_equal_the_long_table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(90, 2)), columns=["x", "y"])
    data = data.assign(firm=np.arange(90) // 3, k=rng.integers(1, 5, 90))
    options = {"absorb": "firm", "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    tables = [
        compare("y ~ x", rows, methods=["ols", "m"], **options, **more).cross_validate(
            progress=False
        )
        for rows, more in [
            (data, {"freq_weights": "k"}),
            (data.loc[data.index.repeat(data.k)].reset_index(drop=True), {}),
        ]
    ]
    np.testing.assert_allclose(*tables, rtol=1e-6, atol=1e-9)
