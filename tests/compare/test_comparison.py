"""``compare``: which methods it fits, and what its table says of them."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import FORMULA, awkward_panel
from support import STACKLOSS, THREE, linear, quietly

from cbireg import DataError, ExactFitWarning, OptionError, cbi, compare, methods
from cbireg.methods import _lts


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")  # from WLS
def test_summary_and_comparison_tell_of_weights_and_aliases():
    data = linear(60).assign(twice=lambda d: 2 * d["x1"], w=np.resize([0, 1, 1.2, 1.5], 60))
    options = {"weights": "w", "collinear": "drop"}
    res = cbi(THREE + " + twice", data, **options)
    table = compare(THREE + " + twice", data, ["OLS", "CBI", smf.wls], **options)
    for text in (str(res.summary()), str(table)):
        assert "collinear: twice" in text and "Precision weights were used, from w." in text
    assert re.search(r"Rows dropped \(weight 0\) +15", str(res.summary()))
    np.testing.assert_array_equal(table.params["CBI"].dropna(), res.params)
    np.testing.assert_allclose(table.params.loc["x2", "OLS"], table.params.loc["x2", "WLS"])


def test_compare_takes_a_list(hbk):
    fits = [cbi(THREE, hbk), smf.ols(THREE, hbk).fit(), cbi("y ~ x1", hbk)]
    table = compare(fits)
    assert table.params.columns.tolist() == ["CBI (1)", "OLS", "CBI (3)"]
    np.testing.assert_array_equal(table.params["OLS"], fits[1].params)
    with pytest.raises(OptionError, match="results alone"):
        compare(fits, hbk)
    with pytest.raises(DataError, match="must be fitted regression results"):
        compare([fits[0], "MM"])


def test_compare_matches_separate_fits(hbk):
    table = compare(THREE, hbk)
    assert table.params.columns.tolist() == ["OLS", "M", "BI", "LTS", "S1S", "REWLS", "MM", "CBI"]
    for name in table.params:
        res = getattr(methods, name.lower(), cbi)(THREE, hbk)
        for figure in ("params", "bse", "weights"):
            np.testing.assert_array_equal(getattr(table, figure)[name], getattr(res, figure))
    assert re.search(r"CBI +10 +1-10", str(table.summary())) and "<table" in table._repr_html_()


def test_compare_searches_for_lts_once(hbk, monkeypatch):
    calls, search = [], _lts.search_regression
    monkeypatch.setattr(_lts, "search_regression", lambda *args: calls.append(1) or search(*args))
    compare(THREE, hbk, ["LTS", "S1S", "M1S", "REWLS"])
    assert len(calls) == 1


def test_compare_takes_options_functions_and_failures(stackloss):
    lineup = {
        "bisquare": ("m", {"psi": "bisquare"}),
        "same": partial(methods.m, psi="bisquare"),
        "RLM": smf.rlm,
        "broken": lambda formula, data: 1 / 0,
    }
    table = compare(STACKLOSS, stackloss, lineup)
    np.testing.assert_array_equal(table.params["bisquare"], table.params["same"])
    assert table.params["broken"].isna().all() and table.params["RLM"].notna().all()
    assert "broken failed: ZeroDivisionError" in str(table.summary())
    assert list(compare(THREE, linear(8)).failures) == ["BI"]


def test_compare_takes_statsmodels_results(stackloss):
    ols, rlm = (
        smf.ols("stack_loss ~ air_flow", stackloss[2:]).fit(),
        smf.rlm(STACKLOSS, stackloss).fit(),
    )
    table = compare({"ols": ols, "rlm": rlm, "cbi": cbi(STACKLOSS, stackloss)})
    np.testing.assert_allclose(table.scale.iloc[0, :2], [ols.scale**0.5, rlm.scale])
    pd.testing.assert_series_equal(
        table.weights["rlm"].sort_index(), rlm.weights, check_names=False, check_index_type=False
    )
    assert table.weights["ols"].isna().sum() == 2 and np.isnan(table.params.loc["acid_conc", "ols"])
    assert "nan" not in str(table.summary())


def test_precision_weights_of_statsmodels_reject_nothing():
    data = linear(60).assign(w=np.resize([0, 1, 1.2, 1.5], 60))
    peer = smf.wls(THREE, data, weights=data["w"]).fit()
    table = compare({"peer": peer, "ours": methods.ols(THREE, data, weights="w")})
    assert table.outliers["peer"].empty and (table.weights == 1).all(axis=None)
    text = " ".join(str(table).split())
    assert "Rows used 45 45" in text and "Rows rejected 0 0" in text and "rejects" not in text


def test_compare_warns_once_of_an_exact_fit():
    with pytest.warns(ExactFitWarning) as caught:
        compare(THREE, linear(30).assign(y=1.0))
    assert len(caught) == 1


def test_functions_in_a_comparison_get_the_scope_and_the_subset():
    def square(values):
        return values**2

    lineup = [lambda formula, data: methods.ols(formula, data), smf.ols, smf.rlm]
    table = compare("y ~ square(x1)", linear(60), lineup, subset=range(40))
    assert table.params.columns.tolist() == ["<lambda>", "OLS", "RLM"] and not table.failures
    np.testing.assert_allclose(table.params["<lambda>"], table.params["OLS"])
    assert len(table.weights) == 40


def test_rlm_rejects_what_our_m_rejects():
    data = linear(80, bad=5, shift=(0, 20))
    nested = data.set_axis(pd.MultiIndex.from_product([list("ab"), range(40)]))
    table = compare({"RLM": smf.rlm(THREE, data).fit(), "M": methods.m(THREE, nested)})
    assert table.outliers["RLM"].tolist() == [*range(5)] and len(table.outliers["M"]) == 5
    assert table.weights.shape == (160, 2)


def test_compare_takes_a_covariance_and_names_it():
    data = awkward_panel("unbalanced", seed=0)[0]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    lineup = {"CBI": "CBI", "LTS": "LTS", "M": ("M", {"cov_type": "HC1"}), "peer": smf.ols}
    with quietly():
        table = compare(FORMULA, data, lineup, **options)
    pd.testing.assert_series_equal(table.results["CBI"].bse, cbi(FORMULA, data, **options).bse)
    np.testing.assert_allclose(table.bse["peer"], methods.ols(FORMULA, data, **options).bse)
    text = " ".join(str(table).split())
    assert (
        "Covariance cluster classical HC1 cluster" in text and "CBI: the sandwich clustered" in text
    )
    with pytest.raises(OptionError, match="needs cov_kwds"):
        compare(FORMULA, data, cov_type="cluster")


def test_finished_fits_are_told_apart_by_their_factors():
    data = awkward_panel("unbalanced", seed=0)[0]
    fits = [methods.ols(FORMULA, data, absorb=a) for a in (None, "firm", ["firm", "year"])]
    text = " ".join(str(compare(fits)).split())
    assert "Absorbs firm no yes yes Absorbs year no no yes" in text
