"""Identifiers: `absorb`, `groups`, `time` and `C()` read them alike."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from panels import FORMULA, awkward_panel

from cbireg import DataError, FitWarning, OptionError, cbi, methods


@pytest.fixture
def data():
    return awkward_panel("nested", seed=0)[0]


# Each returns a number that changes if two firms are merged or one is split.
USES = {
    "absorb": lambda d: methods.ols(FORMULA, d, absorb="firm").df_resid,
    "C": lambda d: methods.ols(f"{FORMULA} + C(firm)", d).df_resid,
    "cluster": lambda d: methods.ols(
        FORMULA, d, cov_type="cluster", cov_kwds={"groups": "firm"}
    ).bse["x1"],
    "bootstrap": lambda d: (
        methods.ols(FORMULA, d).bootstrap(9, groups="firm", progress=False).bse["x1"]
    ),
    "leave_one_out": lambda d: len(
        methods.ols(FORMULA, d).leave_one_out("firm", progress=False).params
    ),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("odd", "message"), [("3 ", "differ only in"), (3, "differ only in"), ("", "missing value")]
)
def test_stray_spellings_warn(data, use, odd, message):
    data["firm"] = data["firm"].astype(str).astype(object)
    data.loc[0, "firm"] = odd
    with pytest.warns(FitWarning, match=f"firm.*{message}"):
        USES[use](data)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("container", [pl.DataFrame, pa.table, dict])
def test_long_ids_keep_their_digits_beside_a_missing_one(data, use, container):
    data.loc[0, "y"] = np.nan
    columns = data.to_dict("list")
    columns["firm"] = [None, *(10**17 + firm for firm in columns["firm"][1:])]
    assert USES[use](container(columns)) == pytest.approx(USES[use](data), rel=1e-12)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("first", "dtype"), [(1e17, "float64"), (1e8, "float32")])
def test_ids_that_are_rounded_already_warn(data, use, first, dtype):
    data["firm"] = (first * (1 + data["firm"])).astype(dtype)
    with pytest.warns(FitWarning, match="last digits are lost"):
        USES[use](data)


def test_the_class_form_checks_its_factors_too(data):
    with pytest.warns(FitWarning, match="differ only in"):
        methods.OLS(
            data["y"], data["x1"], absorb=np.where(data["bad"] | data["time"], "a", "A")
        ).fit()


@pytest.mark.parametrize("name", ["industry:year", "industry^year", "industry : year"])
def test_interacted_factors(data, name):
    data.loc[3, "year"] = np.nan
    cells = 10 * data["industry"] + data["year"]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": name}}
    res = cbi(FORMULA, data, absorb=["firm", name], **options)
    options["cov_kwds"] = {"groups": cells}
    by_hand = cbi(FORMULA, data, absorb=["firm", cells], **options)
    pd.testing.assert_series_equal(res.bse, by_hand.bse)
    assert res.dropped.tolist() == [3] and res.effects[name].index.names == ["industry", "year"]
    assert res.effects[name][2, 1] == pytest.approx(by_hand.effects["factor2"][21])
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.predict(data[:1])[0] == pytest.approx(res.fittedvalues[0])
    with pytest.raises(DataError, match=r"unknown level \(0, 9\)"):
        res.predict(data[:1].assign(year=9))


def test_the_dot_leaves_out_the_parts_of_an_interacted_factor(data):
    res = methods.ols("y ~ .", data[["y", "x1", "industry", "year"]], absorb="industry:year")
    assert res.params.index.tolist() == ["x1"]


def test_index_levels(data):
    expected, indexed = (
        cbi(FORMULA, data, absorb=["firm", "year"]),
        data.set_index(["firm", "year"]),
    )
    for absorb in (indexed.index, ["firm", "year"], indexed.index.names):
        res = cbi(FORMULA, indexed, absorb=absorb)
        pd.testing.assert_series_equal(res.params, expected.params)
        np.testing.assert_allclose(res.predict(indexed[:1]), expected.fittedvalues[:1])


def test_a_factor_that_only_has_the_name_of_a_column(data):
    res = methods.ols(FORMULA, data, absorb=data["firm"] // 2)
    with pytest.raises(OptionError, match="'firm' was not the data's column"):
        res.predict(data)
    np.testing.assert_allclose(res.predict(data, absorb=data["firm"] // 2), res.fittedvalues)
    same = methods.ols(FORMULA, data, absorb=data["firm"].astype("category"))
    np.testing.assert_allclose(same.predict(data), same.fittedvalues)


def test_refusals_say_what_to_write(data):
    with pytest.raises(OptionError, match=r"write \['firm', 'industry\^year'\]"):
        cbi(FORMULA, data, absorb="firm + industry^year")
    with pytest.raises(DataError, match=r"no column 'yaer'. Did you mean 'year'"):
        cbi(FORMULA, data, absorb="industry:yaer")
    with pytest.raises(OptionError, match=r'one factor, not 2.*"a:b"'):
        methods.ols(FORMULA, data).bootstrap(groups=["firm", "year"])
