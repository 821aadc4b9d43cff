"""check_rows, the warning of predict, and empirical prediction limits."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from support import EVERY, THREE, least_squares, linear, matrix, quietly

import cbireg
from cbireg import CBI, DataError, FitWarning, OptionError, cbi, methods

MODEL = "np.log(price) ~ np.log(area) + built + zone"


def houses(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "area": rng.lognormal(4.7, 0.25, n).round(),
            "built": rng.integers(1900, 2010, n).astype(float),
            "zone": rng.choice(["north", "south", "west"], n),
            "w": rng.integers(1, 4, n),
        }
    )
    log = np.log(data["area"]) + 0.004 * data["built"] + 0.2 * (data["zone"] == "west")
    return data.assign(price=np.exp(log + rng.normal(0, 0.04, n)).round())


def spoilt():
    new = houses(8, seed=1).set_axis(list("abcdefgh"))
    new.loc["b", "built"] = 196
    new.loc["c", "price"] *= 1.6
    new.loc["d", "area"] = -9
    new.loc["e", ["built", "price"]] = 2040, np.nan
    new.loc["f", "zone"] = "east"
    new.loc["g", "area"] = np.nan
    new.loc["h", "area"] = 0.4 * new.loc["h", "area"]
    return new


VERDICTS = {
    "a": ("ordinary", ""),
    "b": ("suspect value", "built"),
    "c": ("outlier", "price"),
    "d": ("suspect value", "area"),
    "e": ("extrapolated", "built"),
    "f": ("extrapolated", "zone"),
    "g": ("", ""),
    "h": ("outlier", "area"),
}


def verdicts(table):
    return {
        row: tuple(line) for row, *line in table[["verdict", "variable"]].fillna("").itertuples()
    }


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MODEL, {}),
        (MODEL, {"weights": "w"}),
        (MODEL, {"freq_weights": "w"}),
        (MODEL, {"sampling_weights": "w"}),
        (MODEL.removesuffix(" + zone"), {"absorb": "zone"}),
        (MODEL.replace("+ built", "+ center(built)"), {"cov_type": "HC3"}),
    ],
)
def test_new_rows_are_screened_also_by_a_saved_fit(formula, options):
    res, new = cbi(formula, houses(), **options), spoilt()
    res.save(file := io.BytesIO())
    for fit in (res, cbireg.load(io.BytesIO(file.getvalue()))):
        table = fit.check_rows(new)
        assert verdicts(table) == VERDICTS
        resid = np.log(new["price"][:1]) - res.predict(new[:1])
        root = np.sqrt(new["w"][:1]) if "weights" in options else 1
        assert table["sigmas"][:1].tolist() == pytest.approx((resid * root / res.scale).tolist())
    pd.testing.assert_frame_equal(new, spoilt())


def test_a_rows_verdict_does_not_depend_on_its_company():
    res, new = cbi(MODEL, houses()), spoilt()
    for row in new.index:
        assert verdicts(res.check_rows(new.loc[[row]])) == {row: VERDICTS[row]}


def test_a_response_of_zero_is_an_outlier_beside_a_regressor_that_a_log_refuses():
    res = cbi(MODEL, houses(), check_values=False)
    new = houses(2, seed=1).assign(area=[100, 0], price=[0, 250_000])
    assert res.check_rows(new)["verdict"].tolist() == ["outlier", "extrapolated"]


def test_new_rows_need_no_response():
    table = cbi(MODEL, houses()).check_rows(spoilt().drop(columns="price"))
    assert table[["resid", "sigmas"]].isna().all(axis=None)
    assert table["verdict"][:3].tolist() == ["ordinary", "suspect value", "ordinary"]


def test_values_that_a_spline_or_a_log_refuses_get_a_verdict():
    new = houses(4, seed=1).assign(built=[1950, 9999, 2030, 1950], area=[100, 100, 100, 0])
    res = cbi("np.log(price) ~ np.log(area) + bs(built, df=4) + zone", houses())
    table = res.check_rows(new.drop(columns="price"))
    assert table["verdict"].tolist() == ["ordinary", "suspect value", *["extrapolated"] * 2]
    assert table["fitted"].isna().tolist() == [False, True, True, True]


def test_a_far_value_that_the_response_confirms_is_only_extrapolated():
    new = pd.DataFrame({"x1": 40.0, "x2": 0.0, "x3": 0.0, "y": [81.0, 1.0]})
    found = cbi(THREE, linear(2000)).check_rows(new)["verdict"]
    assert found.tolist() == ["extrapolated", "suspect value"]


def test_an_unusual_combination_is_extrapolated():
    data = linear(300)
    data["x2"] = data["x1"] + 0.1 * data["x2"]
    table = cbi(THREE, data).check_rows({"x1": [1, 1], "x2": [1, -1], "x3": [0, 0]})
    assert table["verdict"].tolist() == ["ordinary", "extrapolated"]
    z = data[["x1", "x2", "x3"]]
    off = [1, -1, 0] - z.mean()
    assert table["distance"][1] == pytest.approx(np.sqrt(off @ np.linalg.solve(z.cov(), off)), 0.01)


@pytest.mark.parametrize("method", EVERY)
def test_the_fitted_rows_agree_with_the_fit(method):
    data = linear(120, bad=10)
    data.loc[50:53, "x2"] = 999
    with quietly():
        res = method(THREE, data)
    table = res.check_rows()
    assert table.index[table["verdict"] != "ordinary"].equals(res.outliers)
    assert table["variable"].notna().equals(table["verdict"] != "ordinary")
    sources = res.fittedvalues, res.resid, res.sresid, res.robust_distances
    for column, source in zip(table, sources, strict=False):
        assert table[column].tolist() == np.ravel(source).tolist()
    pd.testing.assert_frame_equal(res.check_rows(data[::-1])[::-1], table)
    if method in (cbi, methods.cmr):
        assert verdicts(table)[50] == ("suspect value", "x2")


def test_a_fit_to_arrays_takes_the_response_apart():
    data = linear(200)
    res, x = (
        CBI(data["y"].to_numpy(), matrix(data)).fit(),
        [[1, 0, 0, 0], [1, 0, 0, 0], [1, 0, 999, 0]],
    )
    table = res.check_rows(x, endog=[1, 30, 1])
    assert verdicts(table) == {0: ("ordinary", ""), 1: ("outlier", "y"), 2: ("suspect value", "x2")}
    with pytest.raises(ValueError, match="endog"):
        res.check_rows(x, endog=[1, 2])
    frame = data[["x1", "x2", "x3"]].assign(one=1.0)
    with pytest.raises(DataError, match=r"endog.*label"):
        CBI(data["y"], frame).fit().check_rows(frame, endog=data["y"][::-1])


def test_a_negative_code_is_suspect_however_wide_the_column_is():
    data = houses().assign(area=lambda d: 100 * d["area"])
    table = cbi("price ~ area", data).check_rows({"area": [-999, -9, 9000]})
    assert table["verdict"].tolist() == ["suspect value", "suspect value", "ordinary"]


def test_refusals():
    res = cbi(MODEL, houses())
    with pytest.raises(OptionError, match="weights describes new rows"):
        res.check_rows(weights="w")
    with pytest.raises(DataError, match="no column 'built'"):
        res.check_rows(houses().drop(columns="built"))
    with pytest.raises(OptionError, match=r"^outlier_test tests .* call check_rows\(data\)\.$"):
        res.outlier_test(houses())
    with pytest.raises(OptionError, match="check_rows needs a fit to one response"):
        methods.cmr("price + area ~ built", houses(), check_values=False).check_rows()
    with pytest.raises(OptionError, match="errors must be one of"):
        res.get_prediction(errors="emprical")


@pytest.mark.parametrize("method", ["predict", "get_prediction"])
def test_predict_warns_once_and_names_the_values(method):
    data = houses()
    data.loc[:9, "area"] = 999
    new = houses(5, seed=1).assign(built=[196, 1950, 1950, 1950, 1950], area=[90, 999, 999, 90, 90])
    with pytest.warns(FitWarning) as caught:
        getattr(cbi(MODEL, data), method)(new)
    assert len(caught) == 1 and caught[0].filename == __file__
    for part in ("3 new rows", "built = 196 in row 0", "area = 999 in 2 rows", "check_rows"):
        assert part in str(caught[0].message)


def test_predict_is_silent_on_ordinary_extrapolation_and_where_no_value_is_checked():
    data = houses()
    far = houses(5).assign(built=196)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cbi(MODEL, data).predict(houses(5).assign(built=[1800, 1850, 2030, 2050, 2100], area=400))
        cbi(MODEL, data).predict(houses(5000, seed=2))
        cbi(MODEL, data, check_values=["area"]).predict(far)
        cbi(MODEL, data, check_values=False).predict(far)
        methods.ols(MODEL, data).predict(far)


def test_empirical_limits_are_conformal_quantiles_of_the_deleted_residuals():
    data, new = linear(79), linear(3, seed=1)
    x, y, scores = matrix(data), data["y"].to_numpy(), []
    for row in range(79):
        rest = np.delete(x, row, axis=0)
        error = y[row] - x[row] @ least_squares(rest, np.delete(y, row))
        scores.append(error / np.sqrt(1 + x[row] @ np.linalg.solve(rest.T @ rest, x[row])))
    spread = np.sqrt(1 + np.diag(matrix(new) @ np.linalg.solve(x.T @ x, matrix(new).T)))
    res = methods.ols(THREE, data)
    frame, normal = (
        res.get_prediction(new, errors=e).summary_frame() for e in ("empirical", "normal")
    )
    for column, score in (
        ("obs_ci_lower", sorted(scores)[1]),
        ("obs_ci_upper", sorted(scores)[-2]),
    ):
        assert frame[column].to_numpy() == pytest.approx(frame["mean"].to_numpy() + score * spread)
    pd.testing.assert_frame_equal(frame.iloc[:, :4], normal.iloc[:, :4])


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"freq_weights": "w"}, {"sampling_weights": "w"}, {"absorb": "g"}],
)
def test_empirical_limits_hold_on_each_side_of_a_skewed_error(options):
    rng = np.random.default_rng(0)
    data = linear(8000).assign(w=rng.integers(1, 9, 8000), g=np.arange(8000) % 200)
    errors = rng.lognormal(0, 1, 8000) / np.sqrt(data["w"] if "weights" in options else 1)
    data["y"] = data["x1"] + errors
    with quietly():
        res = cbi(THREE, data[:4000], **options)
    low, high = res.get_prediction(data[4000:], errors="empirical").conf_int(obs=True).T
    assert 0.012 < np.mean(data["y"][4000:] < low) < 0.04
    assert 0.012 < np.mean(data["y"][4000:] > high) < 0.04
    assert (
        np.mean(data["y"][4000:] > res.get_prediction(data[4000:]).conf_int(obs=True)[:, 1]) > 0.08
    )


def test_empirical_limits_of_several_responses_and_in_a_pickle():
    data = linear(60).assign(z=lambda d: 100 * d["y"] + d["x2"] ** 2)
    both = methods.ols("y + z ~ x1", data).get_prediction(data[:3], errors="empirical")
    frame = pickle.loads(pickle.dumps(both)).summary_frame(alpha=0.01)
    for name in ("y", "z"):
        alone = methods.ols(f"{name} ~ x1", data).get_prediction(data[:3], errors="empirical")
        expected = alone.summary_frame(alpha=0.01).to_numpy()
        assert frame.xs(name, level="response").to_numpy() == pytest.approx(expected)
