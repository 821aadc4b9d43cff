"""Bad input is refused with a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from support import EVERY, THREE, linear

from cbireg import CBI, DataError, OptionError, cbi, compare, datasets, methods


def spoilt(column, value):
    data = linear(40).astype({column: object} if isinstance(value, str) else {})
    data.loc[11, column] = value
    return data


@pytest.mark.parametrize("method", [*EVERY, compare])
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (THREE, spoilt("x2", np.inf), "'x2' is infinite in row 11"),
        (
            THREE + " + both",
            linear(40).eval("both = 0.1 * x1 - x3 + 7"),
            "'both' is an exact.*'x1', 'x3'",
        ),
        (THREE, linear(4), "needs at least [5-9] rows"),
    ],
)
def test_every_method_refuses(method, formula, data, message):
    with pytest.raises(DataError, match=message):
        method(formula, data)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ np.log(x1 * 0)", linear(40), r"'np.log\(x1 \* 0\)' is infinite in row 0"),
        (
            "y ~ x1 + same",
            linear(40).assign(same=3),
            "'same' is an exact linear combination of 'Intercept'",
        ),
        ("y ~ t + u", linear(40).eval("t = 1e9 + x1").eval("u = t / 3"), "'u' is an exact"),
        ("y ~ x1 + zero", linear(40).assign(zero=0), "'zero' is all zeros"),
        (THREE, spoilt("y", "n/a"), "response 'y' must be numeric.*'n/a' in row 11"),
        ("C(y) ~ x1", linear(40), "must be numeric"),
        (
            THREE,
            spoilt("x1", "n/a"),
            r"'x1' is text but looks like numbers.*'n/a' in row 11.*C\(x1\)",
        ),
        (THREE, linear(40).assign(x1=[f"{i},5" for i in range(40)]), "'x1' is text.*'0,5'"),
        (THREE, linear(40).assign(x1=[f"{i} %" for i in range(40)]), "'x1' is text.*'0 %'"),
        (THREE, linear(40).assign(x1=[f"${i},000.50" for i in range(40)]), "'x1' is text"),
        (THREE, linear(40).assign(x1=[f"{i} kg" for i in range(40)]), "'x1' is text"),
        (THREE, linear(40).assign(x1=pd.date_range("2020", periods=40)), "'x1' holds datetime"),
        ("y ~ np.exp(X1)", linear(40), "no column 'X1'. Did you mean 'x1'"),
        ("y ~ center(x1)", spoilt("x1", 1e30), r"1e\+30 in row 11, which swamps"),
        ("y ~ standardize(x1)", spoilt("x1", 1e18), "in row 11, which swamps"),
        ("y ~ type", linear(40), "no column 'type'. They have 'x1', 'x2', 'x3', 'y'"),
        ("y ~ arctan(x1)", linear(40), "Did you mean 'np.arctan'"),
        ("y ~ odd name", linear(40), r'Q\("the name"\)'),
        ("y ~ (x1", linear(40), "Cannot read the formula"),
        ("x1 + x2", linear(40), "needs a response"),
        ("y ~ y + x1", linear(40), "both a response and a regressor"),
        (THREE, linear(40).assign(x2=np.nan), "No row is complete: 'x2'"),
        (THREE, linear(0), "no rows"),
        (THREE, linear(40).to_numpy(), "data must be a data frame"),
        (THREE, pd.concat([linear(40), linear(40)["x1"]], axis=1), "2 columns named 'x1'"),
        ("y ~ x", {"x": [1, 2, 3], "z": [1, 2, 3], "y": [1, 2]}, "'y' has 2 rows, not 3"),
        ("y ~ C(x1)", linear(200_000), r"limit is 500.*'C\(x1\)'"),
    ],
)
def test_bad_data(formula, data, message):
    with pytest.raises(DataError, match=message):
        cbi(formula, data)


@pytest.mark.parametrize(
    "levels", [["1", "2", "3"], ["18-24", "25-34", "65+"], ["5mg", "10mg", "none"]]
)
def test_labels_with_digits_are_levels(levels):
    assert len(methods.ols("y ~ g", linear(60).assign(g=np.resize(levels, 60))).params) == 3


def test_c_makes_text_numbers_levels():
    assert (
        len(methods.ols("y ~ C(g)", linear(60).assign(g=np.resize(["1,5", "2,5"], 60))).params) == 2
    )


def test_missing_can_be_refused():
    with pytest.raises(DataError, match="'x3' is missing in 1 of 40 rows, first in row 11"):
        cbi(THREE, spoilt("x3", np.nan), missing="raise")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (cbi, {"varient": "published"}, "no option 'varient'. Did you mean 'variant'"),
        (cbi, {"variant": "publshed"}, "Did you mean 'published'"),
        (cbi, {"scatter": "MCD"}, "Did you mean 'mcd'"),
        (cbi, {"tuning": float("nan")}, "tuning must be a positive number"),
        (cbi, {"missing": "dropp"}, "Did you mean 'drop'"),
        (cbi, {"subset": [1, 99]}, "subset names the row 99"),
        (cbi, {"subset": [True, False]}, "2 values for 40 rows"),
        (methods.m, {"psi": "hubber"}, "Did you mean 'huber'"),
        (methods.bi, {"update_leverage": "no"}, "update_leverage must be True or False"),
        (methods.cmr, {"h": 0.2}, "h must be"),
        (methods.msreg, {"breakdown": 0.7}, "breakdown must"),
        (compare, {"methods": ["CBl"]}, "Did you mean 'CBI'"),
        (compare, {"methods": [("M", "bisquare")]}, "must be a dict"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(OptionError, match=message):
        method(THREE, linear(40), **options)


def test_bad_new_data():
    data = datasets.load("education")
    res = cbi("y ~ bs(x1, df=4) + x2 + C(region)", data)
    for new, message in [
        (data.assign(region=9), r"'C\(region\)' has the unknown level 9 in row 1"),
        (data.drop(columns="x2"), "no column 'x2'"),
        (data.assign(x2="many"), "'x2' must be numeric"),
        (data.assign(x1=1e6), r"Cannot evaluate 'bs\(x1, df=4\)'"),
    ]:
        with pytest.raises(DataError, match=message):
            res.predict(new)
    with pytest.raises(OptionError, match="Did you mean 'x2'"):
        res.t_test("xx2 = 0")


def test_bad_arrays():
    data = linear(30)
    for endog, exog, message in [
        (data["y"][:20], data[["x1"]], "20 rows, but exog has 30"),
        (data["y"][::-1], data[["x1"]], "different row labels"),
        (data["y"], data[["x1"]].assign(g="a"), "'g' must be numeric"),
        ("y ~ x1", data, "from_formula"),
    ]:
        with pytest.raises(DataError, match=message):
            CBI(endog, exog)


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("pweights", "are sampling_weights="),
        ("fweights", "are freq_weights="),
        ("sample_weight", "are freq_weights=, and .* are sampling_weights="),
        ("strata", '"strata": ...'),
        ("aweights", "are weights="),
        ("cluster", 'cov_type="cluster"'),
        ("vcov", "cov_type="),
    ],
)
def test_options_of_other_packages_are_steered(option, advice):
    with pytest.raises(OptionError, match=advice):
        cbi(THREE, linear(), **{option: "x1"})
