"""Tables as other programs leave them: labelled numbers, ordered categories, and stray marks."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import linear

from cbireg import DataError, FitWarning, cbi
from cbireg.methods import ols

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri"]
na_limit = fill = limit = 0.0
settings = SimpleNamespace(na_limit=0.0)


@pytest.fixture
def stata(tmp_path):
    data = linear(200).assign(age=np.arange(200) % 10 + 80)
    path = tmp_path / "survey.dta"
    data.to_stata(path, write_index=False, value_labels={"age": {89: "89 or older"}})
    return path


def test_a_number_with_one_label_warns_and_the_advice_works(stata):
    with pytest.warns(FitWarning, match=r"'age'.*'89 or older'.*convert_categoricals=False"):
        cbi("y ~ age", pd.read_stata(stata))
    res = cbi("y ~ age", pd.read_stata(stata, convert_categoricals=False))
    assert res.params.index.tolist() == ["Intercept", "age"]
    assert not ols("y ~ C(age)", pd.read_stata(stata)).warnings


def test_a_number_whose_label_no_row_has_warns_too(tmp_path):
    data = linear(216).assign(age=np.arange(216) % 72 + 17, region=np.arange(216) % 4)
    data.to_stata(tmp_path / "survey.dta", value_labels={"age": {89: "89 or older"}})
    read = pd.read_stata(tmp_path / "survey.dta").astype({"region": "category"})
    with pytest.warns(FitWarning, match=r"'age'.* 72 values.*convert_categoricals=False"):
        ols("y ~ age", read)
    with pytest.raises(DataError, match="convert_categoricals=False"):
        ols("y ~ np.log(age)", read)
    assert not ols("y ~ C(age)", read).warnings and not ols("y ~ region", read).warnings


@pytest.mark.parametrize("formula", ["age ~ x1", "y ~ I(age**2)", "y ~ np.log(age)"])
def test_computing_with_a_labelled_number_names_the_cure(stata, formula):
    with pytest.raises(DataError, match="convert_categoricals=False"):
        ols(formula, pd.read_stata(stata))


@pytest.mark.parametrize("given", [list, pd.Categorical])
def test_new_rows_take_the_fitted_order(given):
    data = linear().assign(day=pd.Categorical(np.resize(DAYS, 100), DAYS, ordered=True))
    res = ols("y ~ I(day > 'Tue')", data)
    early, late = data.groupby(np.resize([0, 0, 1, 1, 1], 100))["y"].mean()
    for each in (res, pickle.loads(pickle.dumps(res))):
        found = each.predict({"day": given([*DAYS, None])})
        np.testing.assert_allclose(found, [early, early, late, late, late, np.nan])
    with pytest.raises(DataError, match="'day' has the unknown level 'Sun'"):
        res.predict({"day": given(["Sun"])})


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_new_dates_may_be_text(zone):
    data = linear().assign(date=pd.date_range("2020-01-01", periods=100, tz=zone))
    res = ols("y ~ I(date > '2020-2-15') + date.dt.day", data)
    found = res.predict({"date": ["2020-01-05", "2020-03-01"]})
    np.testing.assert_allclose(found, res.fittedvalues[[4, 60]])
    with pytest.raises(DataError, match=r"held dates in the fit.*'05/01/2020'"):
        res.predict({"date": ["05/01/2020"]})


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([".", "a", "b"], "missing value"),
        (["?", "a", "b"], "missing value"),
        (["U.S.", "US", "UK"], "punctuation"),
        (["full-time", "Full time", "none"], "punctuation"),
        (["St. Louis", "St Louis", "Rome"], "punctuation"),
    ],
)
def test_stray_marks_in_levels_warn(levels, message):
    with pytest.warns(FitWarning, match=message):
        ols("y ~ g", linear().assign(g=np.resize(levels, 100)))


@pytest.mark.parametrize(
    "levels", [["A+", "A-", "A"], ["v1.5", "v15", "w"], ["+", "-"], ["C", "C#", "C++"]]
)
def test_marks_with_a_meaning_do_not(levels):
    assert not ols("y ~ g", linear().assign(g=np.resize(levels, 100))).warnings


@pytest.mark.parametrize(
    "above",
    [
        lambda x: 1.0 * (x > limit),
        lambda x: 1.0 * (x > na_limit),
        lambda x: 1.0 * (x > fill),
        lambda x: 1.0 * (x > settings.na_limit),
        lambda x: np.array([1.0 * (value > na_limit) for value in x]),
    ],
)
def test_the_name_of_a_variable_changes_nothing(above):
    data = linear()
    data.loc[:9, "x1"] = np.nan
    assert ols("y ~ above(x1)", data).dropped.tolist() == list(range(10))
