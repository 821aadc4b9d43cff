"""Summaries as their reader gets them."""

import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col
from support import EVERY, SINGLE, STACKLOSS, THREE, linear, quietly

from cbireg import cbi, compare


@pytest.mark.parametrize(("variant", "full"), [("published", False), ("refined", True)])
def test_cbi_summary_holds_table_5_17_with_coefficients_first(stackloss, variant, full):
    text = str(cbi(STACKLOSS, stackloss, variant=variant).summary(full=full))
    parts = [
        "air_flow  ",
        "Outliers (4 of 21 rows): 1, 3, 4, 21",
        "Half sample",
        "ANOVA",
        "DFFITS²",
        "main BI",
    ]
    assert sorted(parts, key=text.index) == parts
    assert all(word in text for word in ("initial main", "jointly (J)", "sigma_CBI", "v_w²", "R²"))


def cluster_table(res):
    (table,) = (t for t in res.summary().tables if t.heading[:1] == ["Cluster"])
    return table.body


def test_refused_clusters_come_first_with_a_distance_and_a_reason():
    res = cbi(THREE, linear(300, bad=30, spread=0.1))
    first, *_, folded, main = cluster_table(res)
    members = res.activation.loc[int(first[0]), "members"]
    assert set(members) <= set(range(30)) and first[4] == "too far from the fit"
    assert float(first[3]) == pytest.approx((res.resid[members] / res.scale).median(), abs=0.05)
    count = res.activation["activated"].sum()
    assert count > 3 and (folded[0], folded[4], main[0]) == (f"{count} more", "activated", "main")
    text = str(res.summary())
    assert text.index("too far") < text.index("Rows used") and "main BI" not in text


def test_each_refusal_has_its_own_reason(hbk):
    def reasons(**options):
        with quietly():
            table = cbi(THREE, hbk, variant="published", **options).activation
        assert ((table["reason"] == "") == table["activated"]).all()
        return table

    table = reasons(delta=1e-4)
    pulling = table["dffits2"] > 1e-4
    assert pulling.any() and table.loc[pulling, "reason"].str.startswith("pulls the fit").all()
    assert (table.loc[table["resid"] > 10, "reason"] == "too far from the fit").all()
    with quietly():
        exact = cbi("y ~ x", {"x": range(12), "y": [*range(11), 50]})
    assert exact.activation["reason"].tolist() == ["off the exact fit"]


def test_rows_kept_with_little_weight_are_named():
    data = linear(200).rename(index={0: "odd one"})
    data.loc["odd one", "y"] += 3.9 - cbi(THREE, data).resid["odd one"]
    assert re.search("weight under 0.25 .*odd one", str(cbi(THREE, data).summary()))


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1, 1e4, 1e15])
def test_digits_follow_the_standard_error(unit):
    data = linear(200)
    data["y"] = unit * (data["y"] / 1000 + 1.3 * data["x1"])
    res = cbi(THREE, data)
    printed = np.array([row[1:3] + row[5:] for row in res.summary().tables[0].body], dtype=float)
    exact = np.column_stack([res.params, res.bse, res.conf_int()])
    assert (np.abs(printed - exact) <= 0.0051 * exact[:, [1]]).all()
    cells = compare([res]).summary().tables[0].body[2]
    assert abs(float(cells[1]) - res.params["x1"]) <= 0.0051 * res.bse["x1"]


def test_csv_can_be_read_back():
    res = cbi(THREE + " + g", linear(60).assign(g=np.resize(["a", 'b, "c"'], 60)))
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(res.summary().as_csv())) if row}
    assert float(rows['g[T.b, "c"]'][0]) == pytest.approx(res.params.iloc[1], abs=1e-3)
    table = pd.read_csv(io.StringIO(res.summary().tables[0].as_csv()), index_col=0)
    np.testing.assert_allclose(table["coef"], res.params, atol=1e-3)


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


def test_summary_col_accepts_our_results(stackloss):
    fits = [method(STACKLOSS, stackloss) for method in SINGLE]
    text = summary_col(fits, stars=True).as_text()
    assert all(f"{fit.params['air_flow']:.4f}" in text for fit in fits)
