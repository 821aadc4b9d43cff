"""Summaries and comparisons as their reader gets them."""

import html
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from support import EVERY, SINGLE, STACKLOSS, THREE, linear, quietly

from cbireg import ExactFitWarning, cbi, compare, methods
from cbireg.methods import _lts


def test_cbi_summary_holds_table_5_17_with_coefficients_first(stackloss):
    text = str(cbi(STACKLOSS, stackloss).summary())
    parts = [
        "air_flow  ",
        "Outliers (4 of 21 rows): 1, 3, 4, 21",
        "v_w²",
        "ANOVA",
        "DFFITS²",
        "main BI",
    ]
    assert sorted(parts, key=text.index) == parts
    assert all(
        word in text for word in ("initial main", "jointly (J)", "sigma_CBI", "Half sample", "R²")
    )


def test_runs_of_rows_are_compact(hbk):
    assert "Outliers (10 of 75 rows): 1-10\n" in str(cbi(THREE, hbk).summary())


@pytest.mark.parametrize("n", [20, 400, 5000])
def test_summary_stays_short(n):
    data = linear(n).set_axis([f"customer {i}" for i in range(n)])
    data["y"] += np.random.default_rng(1).standard_cauchy(n) * 3
    lines = str(cbi(THREE, data).summary()).splitlines()
    assert len(lines) <= 60 and max(map(len, lines)) <= 88


@pytest.mark.parametrize("method", [*EVERY, compare])
def test_users_text_stays_text(method):
    data = linear(60).assign(g=np.resize(["<b>", "a_b$", "&%#"], 60))
    data.loc[0, "y"] = 1000
    with quietly():
        summary = method(THREE + " + g", data.rename(index={0: "<i>{x}"})).summary()
    for markup in (summary.as_html(), summary._repr_html_(), summary.tables[0].as_html()):
        assert "<b>" not in markup and "<i>" not in markup
        assert "g[T.<b>]" in html.unescape(markup)
    latex = summary.as_latex()
    assert r"g{[}T.a\_b\${]}" in latex and r"\textless{}b\textgreater{}" in latex
    assert not re.search(r"(?<!\\)[_$%#]|[<>²]", latex)
    assert "g[T.a_b$]" in str(summary)


@pytest.mark.parametrize("method", EVERY)
def test_common_interface(method, hbk):
    res = method(THREE, hbk)
    assert res.params.index.tolist() == res.bse.index.tolist() == ["Intercept", "x1", "x2", "x3"]
    np.testing.assert_allclose(np.ravel(res.fittedvalues + res.resid), hbk["y"], atol=1e-12)
    np.testing.assert_allclose(np.diag(res.cov_params()), np.ravel(res.bse) ** 2)
    assert res.f_test([0, 1, 0, 0]).pvalue == pytest.approx(np.ravel(res.pvalues)[1])
    assert (res.nobs, res.df_model, res.converged) == (75, 3, True)
    assert not any(hasattr(res, name) for name in ("aic", "bic", "llf"))
    for copy in (res.params, res.weights):
        copy.iloc[0] = np.nan
    assert np.isfinite(res.params).all(axis=None) and np.isfinite(res.weights).all()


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


def test_compare_warns_once_of_an_exact_fit():
    with pytest.warns(ExactFitWarning) as caught:
        compare(THREE, linear(30).assign(y=1.0))
    assert len(caught) == 1


def test_summary_col_accepts_our_results(stackloss):
    fits = [method(STACKLOSS, stackloss) for method in SINGLE]
    text = summary_col(fits, stars=True).as_text()
    assert all(f"{fit.params['air_flow']:.4f}" in text for fit in fits)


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
