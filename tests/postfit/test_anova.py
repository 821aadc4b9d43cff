"""Type II tests of terms, and the analysis of variance that a summary prints."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import STACKLOSS, effects_reference, quietly, thin_sandwich, without_a_cell

from cbireg import FitWarning, OptionError, cbi, methods

PEER, DATA = effects_reference()
CROSSED = "y ~ a * b + x"


def type_two(res):
    return res.wald_test_terms(typ=2).table


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("three_way", "y ~ a * b * x + z", {}),
        ("weighted", CROSSED, {"weights": "w"}),
        ("hc3", CROSSED, {"cov_type": "HC3"}),
        ("empty_cell", CROSSED, {"collinear": "drop"}),
        ("nested", "y ~ a + factor(firm % 6) + factor(firm % 3)", {"collinear": "drop"}),
    ],
)
@thin_sandwich
def test_ols_equals_cars_anova(name, formula, options):
    data = without_a_cell(DATA) if name == "empty_cell" else DATA
    table, peer = type_two(methods.ols(formula, data, **options)), PEER["anova"][name]
    expected = {
        term.replace("%%", " % "): (df, f if df else np.nan)
        for term, df, f in zip(peer["terms"], peer["df"], peer["f"], strict=True)
    }
    assert set(table.index) == set(expected)
    for term, row in table.iterrows():
        assert (row["df_constraint"], row["statistic"]) == pytest.approx(
            expected[term], nan_ok=True
        )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in (cbi, methods.mm, methods.m, methods.ols)),
        (cbi, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
        (cbi, {"sampling_weights": "w"}),
        (cbi, {"freq_weights": "w"}),
        (methods.m, {"absorb": "dose"}),
    ],
)
def test_the_coding_does_not_matter(method, options):
    with quietly():
        first, second = (
            type_two(method(formula, DATA, **options))
            for formula in ("y ~ a * b + a * x", "y ~ C(a, Sum) * C(b, Helmert) + C(a, Sum) * x")
        )
    np.testing.assert_allclose(first, second, rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "others"),
    [("C(dose)", "x + dose:x"), ("dose", "x + C(dose):x"), ("factor(dose)", "x + dose:x")],
)
def test_a_number_and_its_factor_do_not_contain_each_other(term, others):
    larger, smaller = (
        smf.ols(f"y ~ {right}".replace("factor", "C"), DATA).fit()
        for right in (f"{term} + {others}", others)
    )
    found = type_two(methods.ols(f"y ~ {term} + {others}", DATA)).loc[term, "statistic"]
    assert found == pytest.approx(larger.compare_f_test(smaller)[0])


def test_a_factor_is_the_same_however_it_is_written():
    res = methods.ols("y ~ C(a) + x + a:x", DATA)
    np.testing.assert_allclose(type_two(res), type_two(methods.ols("y ~ a * x", DATA)))
    assert "holds at x = 0" in res.f_test("C(a)").notes[0]


def test_several_responses_are_tested_together():
    res = methods.mlts("y + z ~ a * x", DATA)
    whole, inner = (res.wald_test(h, use_f=False).statistic for h in ("a, a:x", "a:x"))
    row = type_two(res).loc["a"]
    df = res.df_resid  # two constraints on each of two responses
    expected = (whole - inner) / df * (2 * (df - 3) + 2) / (2 * 4)
    assert (row["statistic"], row["df_constraint"]) == pytest.approx((expected, 4))


@thin_sandwich
def test_too_few_clusters_give_no_test():
    with quietly():
        res = methods.ols(CROSSED, DATA, cov_type="cluster", cov_kwds={"groups": DATA["firm"] % 6})
    with pytest.warns(FitWarning, match="cannot test 6 constraints"):
        table = type_two(res)
    assert table["statistic"].isna().tolist() == [True, True, False, False]
    assert re.search(r"\na +2 +n/a", str(res.summary()))


def test_typ_is_checked():
    with pytest.raises(OptionError, match="typ must be 2 or 3"):
        methods.ols(CROSSED, DATA).wald_test_terms(typ=1)


def test_the_summary_has_wald_tests_of_the_model_and_of_wide_terms():
    res = cbi(CROSSED, DATA)
    (table,) = (t for t in res.summary().tables if t.heading[:1] == ["ANOVA"])
    printed = {name: float(f) for name, _, f, _ in table.body}
    expected = {"Model": res.fvalue, **type_two(res)["statistic"].drop("x")}
    assert printed == pytest.approx(expected, abs=5e-4)
    assert "Wald F tests" in str(res.summary()) and "sum sq" not in str(res.summary())


@pytest.mark.parametrize(
    ("method", "options", "claim"),
    [
        (cbi, {}, "not a ratio"),
        (cbi, {"variant": "published"}, "over v_w² = "),
        (methods.m, {}, "over v² = "),
        (methods.ols, {}, "over the error mean square"),
        (methods.ols, {"cov_type": "HC3"}, "not a ratio"),
    ],
)
def test_the_full_summary_says_how_f_is_formed(stackloss, method, options, claim):
    res = method(STACKLOSS, stackloss, **options)
    text = " ".join(str(res.summary(full=True)).split())
    assert "sum sq" in text and "F is the Wald statistic" in text and claim in text
    if divisor := re.search(r"mean square over \S+ = ([\d.]+\d)", text):
        regression = res.anova.loc["Regression", "mean_sq"]
        assert regression / float(divisor[1]) == pytest.approx(res.fvalue, rel=1e-3)


def test_anova_lm_names_what_to_use():
    small, large = cbi("y ~ x", DATA), cbi(CROSSED, DATA)
    for fits, options in [((large,), {"typ": 2}), ((small, large), {})]:
        with pytest.raises(AttributeError, match="wald_test_terms"):
            sm.stats.anova_lm(*fits, **options)
