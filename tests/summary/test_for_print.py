"""Tables that can go into a paper: tidy frames, labels, comparisons, LaTeX and HTML."""

import csv
import html
import io
import pickle
import re
import shutil
import subprocess
import unicodedata
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import STACKLOSS, THREE, effects_reference, linear, quietly

from cbireg import DataError, FitWarning, OptionError, cbi, compare, datasets, methods
from cbireg._latex import escape_latex

DATA = effects_reference()[1]
COLUMNS = ["coef", "std_err", "t", "pvalue", "ci_lower", "ci_upper"]
PYTHON = re.compile(r"\w\((data)?\)|\.rival|res = |\w=[ ,.\"]|cov.?_type")


def refuse(formula, data):
    raise DataError("No. Try again; see above.")


def statsmodels_table(fit, alpha):
    return np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(alpha)])


def test_tidy_of_ols_is_statsmodels_table():
    table = methods.ols(THREE, linear()).tidy(alpha=0.1)
    assert table.columns.tolist() == COLUMNS
    np.testing.assert_allclose(table, statsmodels_table(smf.ols(THREE, linear()).fit(), 0.1))


def test_tidy_of_several_responses():
    res = methods.mlts("y + z ~ x", DATA)
    row = res.tidy().loc[("z", "x")]
    assert row[["coef", "pvalue"]].tolist() == [res.params.loc["x", "z"], res.pvalues.loc["x", "z"]]
    assert compare([res]).tidy().index.names == ["fit", "response", "term"]


@pytest.mark.parametrize(
    ("term", "printed"),
    [
        ("I(x**2)", "Age²"),
        ("np.log(x + 1)", "log(Age + 1)"),
        ("C(a, Treatment('r'), levels=['p', 'q', 'r'])", "Arm: p"),
        ("C(a, Poly)", "Arm: Linear"),
        ("bs(x, knots=[4, 6])", "Age (spline 1)"),
        ("x:b", "Age × b: u"),
        ("I(b == 'x') + I(z ** 2)", "Square"),
        ("Q('w')", "Size"),
        ("z", "z"),
        ("I(1 / dose)", "1 / (mg/kg)"),
        ("np.sqrt(dose)", "sqrt(mg/kg)"),
        ("b", "b: Venice"),
    ],
)
def test_a_variables_label_reaches_its_terms(term, printed):
    labels = {"x": "Age", "a": "Arm", "w": "Size", "I(z**2)": "Square", "y": "Outcome"}
    labels |= {"dose": "mg/kg", "v": "Venice"}
    with quietly():
        summary = methods.ols(f"y ~ {term}", DATA).summary(labels=labels)
    assert summary.tables[0].body[1][0] == printed and summary.title == "OLS regression: Outcome"


@pytest.mark.parametrize(
    ("term", "label", "printed"),
    [
        ("I(x**2)", "Age - 40", "(Age - 40)²"),
        ("I(x**2)", "Age-40", "(Age-40)²"),
        ("I(x**2)", "-Age", "(-Age)²"),
        ("I(x**2)", "m²", "(m²)²"),
        ("I(x**2)", "Follow-up", "Follow-up²"),
        ("I(x**2)", "log(Age - 40)", "log(Age - 40)²"),
        ("np.abs(x)", "Age - 40", "abs(Age - 40)"),
        ("x:z", "Age - 40", "(Age - 40) × z"),
        ("I(x - 40):z", "Age", "(Age - 40) × z"),
    ],
)
def test_a_label_that_is_arithmetic_gets_brackets(term, label, printed):
    summary = methods.ols(f"y ~ {term}", DATA).summary(labels={"x": label})
    assert summary.tables[0].body[1][0] == printed


def test_labels_reach_the_notes_and_every_table(stackloss):
    labels = dict(zip(stackloss, "ABCD", strict=True))
    text = str(cbi(STACKLOSS, stackloss).summary(labels=labels, full=True))
    assert "Least squares gives B = " in text and not any(name in text for name in labels)


def test_labels_that_fit_nothing_are_refused():
    res = methods.ols(THREE, linear())
    with pytest.raises(OptionError, match=r"labels names nothing.*'X1'.*'x1'"):
        res.summary(labels={"X1": "Age"})
    with pytest.raises(OptionError, match="must be a mapping"):
        res.summary(labels=["a", "b"])


@pytest.fixture(scope="module")
def fits():
    formula = "y ~ a + x + z + male"
    ours = {"CBI": cbi(formula, DATA), "small": methods.ols("y ~ x", DATA[5:])}
    return ours | {"peer": smf.ols(formula, DATA).fit(), "RLM": smf.rlm(formula, DATA).fit()}


def test_a_comparisons_frames(fits):
    table = compare(fits)
    for name, fit in fits.items():
        np.testing.assert_allclose(table.tidy(0.1).loc[name], statsmodels_table(fit, 0.1))
        np.testing.assert_allclose(table.pvalues[name].dropna(), fit.pvalues)


@pytest.mark.parametrize("show", ["se", "ci", "t", "p"])
def test_a_comparison_prints_each_fits_figures(fits, show):
    summary = compare(fits).summary(stars=True, show=show, alpha=0.1)
    body = [[cell.strip() for cell in row] for row in summary.tables[0].body]
    named = {row[0]: place for place, row in enumerate(body)}
    for column, fit in enumerate(fits.values(), start=1):
        for term, (coef, error, t, p, *limits) in zip(
            fit.params.index, statsmodels_table(fit, 0.1), strict=True
        ):
            above, below = (body[named[term] + line][column] for line in (0, 1))
            assert float(above.rstrip("*")) == pytest.approx(coef, abs=error / 50)
            assert above.count("*") == int(p < 0.05) + int(p < 0.01) + int(p < 0.001)
            expected = {"se": [error], "ci": limits, "t": [t], "p": [p]}[show]
            tolerance = {"t": 0.005, "p": 0.001}.get(show, error / 50)
            printed = [float(text) for text in below.strip("([<])").split(", ")]
            assert printed == pytest.approx(expected, abs=tolerance)
        assert body[named["Rows used"]][column] == f"{fit.nobs:.0f}"
        assert body[named["R²"]][column] == (f"{fit.rsquared:.3f}" if column < 4 else "")
    assert body[named["z"]][2] == "" and ("90% conf" in str(summary)) == (show == "ci")


def test_counts_and_the_weighted_r_squared_have_their_own_rows(stackloss):
    counted = cbi(STACKLOSS, stackloss, freq_weights=np.full(21, 2))
    text = " ".join(str(compare([counted, cbi(STACKLOSS, stackloss, variant="published")])).split())
    assert "Rows used 21 21 Observations 42 21" in text
    assert re.search(r" R² 0\.\d+ Weighted R² 0\.\d+ Scale", text)


def test_finished_fits_show_their_weights_and_an_r_squared_within_levels():
    fits = [methods.ols("y ~ x", DATA, **o) for o in ({}, {"weights": "w"}, {"absorb": "firm"})]
    text = " ".join(str(compare([*fits, smf.wls("y ~ x", DATA, weights=DATA["w"]).fit()])).split())
    assert "Weights none precision none precision" in text
    assert f"R² within {fits[2].rsquared:.3f} Scale" in text


def test_a_comparison_warns_once_and_names_covariances_by_kind():
    data = linear(400).assign(y=lambda d: np.exp(d["y"] / 2))
    with pytest.warns(FitWarning) as caught:
        table = compare(THREE, data)
    each = sum(len(fit.warnings) for fit in table.results.values())
    assert len(caught) == 1 and 1 < str(table).count("Warning (") < each / 2
    (row,) = (row for row in table.summary().tables[0].body if row[0] == "Covariance")
    assert set(row[1:]) == {"classical", "sandwich"}


@pytest.mark.parametrize("asked", [{"show": "z"}, {"stars": "yes"}, {"alpha": 5}, {"star": True}])
def test_a_comparisons_options_are_checked(fits, asked):
    with pytest.raises(OptionError, match=next(iter(asked))):
        compare(fits).summary(**asked)


@cache
def displayed():
    """Return one of everything that an analyst displays."""
    with quietly():
        res = cbi("y ~ a * b + x", DATA)
        skewed = linear(300).assign(y=lambda d: np.exp(d["y"] / 2))
        close = cbi(THREE, datasets.load("pendleton_hocking"))
        odd = {"x": "β₁ ≥ 5% & #2 [µg]", "a": 'A very long name for the "arm" of the trial ^~'}
        return [
            res.summary(labels=odd),
            res.wald_test_terms(),
            res.wald_test_terms(typ=2),
            res.t_test_pairwise("a"),
            res.t_test("x = 1, a[T.q] = a[T.r]"),
            res.f_test("b"),
            res.wald_test("b", use_f=False),
            res.marginal_means("a", by="b").summary(pairwise=True, labels=odd),
            res.bootstrap(20, progress=False).summary(),
            res.hausman_test().summary(),
            close.summary(full=True),
            close.explain(),
            close.leave_one_out(progress=False, max_refits=4).summary(),
            cbi(THREE, skewed).summary(),
            compare(THREE, skewed).summary(stars=True, show="ci"),
            compare("y1 + y2 ~ x1", datasets.load("cmr_example")).summary(stars=True),
        ]


def test_everything_is_a_table_in_jupyter_and_has_no_python_in_latex():
    for thing in displayed():
        assert "<table" in thing._repr_html_()
        assert r"\begin{tabular}" in thing.as_latex() and not PYTHON.search(thing.as_latex())


# Latin-1, Latin Extended-A but for three obsolete letters, Greek and Vietnamese.
LETTERS = [
    chr(code)
    for code in (*range(0xC0, 0x180), *range(0x386, 0x3CF), *range(0x1EA0, 0x1EFA))
    if chr(code).isalpha() and chr(code) not in "ĸŉſ"
]


def test_latex_builds_the_letters_that_it_cannot_read():
    assert escape_latex("Βάρος") == (
        r"B\ensuremath{\acute{\alpha}}\ensuremath{\rho}\ensuremath{o}\ensuremath{\varsigma}"
    )
    for form in ("NFC", "NFD"):
        polish = escape_latex(unicodedata.normalize(form, "Śląsk"))
        assert polish == r"Śl{\fontencoding{T1}\selectfont ą}sk"
    assert escape_latex("вес й 体重") == "вес й 体重"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with booktabs")
def test_the_latex_compiles_within_the_line(tmp_path):
    body = "\n\n".join(thing.as_latex() for thing in displayed())
    names = {"x": "Śląsk", "z": "Βάρος", "y": "Kęstučio «ą́» Phở Ștefan β̂"}
    body += methods.ols("y ~ x + z", DATA).summary(labels=names).as_latex()
    body += "\n\n".join(map(escape_latex, LETTERS))
    source = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "all.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and r"Overfull \hbox" not in run.stdout, run.stdout


def test_latex_keeps_a_warning_and_drops_its_advice():
    with quietly():
        latex = cbi(THREE, datasets.load("pendleton_hocking")).summary().as_latex()
    assert "The fit rests on row 24" in latex and "Check th" not in latex
    assert r"\ensuremath{-0.196}" in latex


def test_latex_keeps_sentences_that_only_begin_as_advice_does():
    data = linear()
    data["Read age"] = np.where(np.arange(len(data)) % 5, "early", "late")
    data["y"] += 50 * (data["Read age"] == "late")
    fit = methods.ols("y ~ x2", data)
    with quietly():
        failing = compare("y ~ x2", data, {"OLS": "OLS", "Read first": refuse})
        explained = methods.mm(THREE, data).explain(data)
    assert "Read first failed: No. Try again; see above." in failing.summary().as_latex()
    assert "Read age = late" in explained.as_latex()
    summary = fit.summary()
    summary.add_extra_txt(["Read with care. If in doubt, ask."])
    assert "Read with care. If in doubt, ask." in summary.as_latex()


@pytest.mark.parametrize("name", ["Read age", "Q1. Read age", "Age; see below"])
def test_latex_keeps_the_notes_whatever_a_label_says(name):
    means = methods.ols("y ~ a + x", DATA).marginal_means("a")
    plain, labelled = (means.summary(labels=names).as_latex() for names in ({}, {"x": name}))
    assert name in labelled and labelled.replace(name, "x") == plain


def test_advice_stays_marked_in_a_stored_fit_and_in_a_comparison():
    with quietly():
        res = cbi(THREE, datasets.load("pendleton_hocking"))
    assert {type(message) for message in res.warnings} == {str}
    for thing in (res, compare([res])):
        summary = pickle.loads(pickle.dumps(thing)).summary()
        for shown in (summary, pickle.loads(pickle.dumps(summary))):
            assert "Check th" in shown.as_html() and "Check th" not in shown.as_latex()
            assert "The fit rests on row 24" in shown.as_latex()


def test_a_normal_test_is_headed_z():
    res = methods.ols(THREE, linear())
    for use_t, letter in [(True, "t"), (False, "z")]:
        test = res.t_test("x1 = 0", use_t=use_t)
        for shown in (str(test), str(test.summary()), html.unescape(test.as_html())):
            assert f"P>|{letter}|" in shown
        assert letter in test.summary_frame().columns


def test_a_test_shows_its_hypothesis():
    shown = html.unescape(methods.ols(THREE, linear()).t_test("x1 - 2*x2 = 3")._repr_html_())
    assert "x1 - 2 x2 = 3" in shown


def test_intervals_show_what_their_columns_are_and_stay_plain_frames():
    res = cbi(THREE, linear())
    boot = res.bootstrap(20, progress=False)
    for limits in (res.conf_int(0.1), boot.conf_int(0.1)):
        assert type(limits) is pd.DataFrame and limits.columns.tolist() == [0, 1]
        assert "90% limits" in limits._repr_html_() and "lower" in limits._repr_html_()
        assert pickle.loads(pickle.dumps(limits)).equals(limits)
    prediction = res.get_prediction()
    assert "<table" in boot._repr_html_() and "mean_ci_lower" in prediction._repr_html_()
    assert b"cbireg" not in pickle.dumps(prediction)
    assert pickle.loads(pickle.dumps(prediction)).summary_frame().equals(prediction.summary_frame())


@pytest.mark.parametrize("name", ["=1+1", "@x", "-2+3", "+cmd"])
def test_csv_cells_are_no_formulas(name):
    data = linear(40).rename(columns={"x1": name}, index={0: name})
    data.loc[name, "y"] += 30
    res = methods.MM(data["y"], data[[name, "x2"]]).fit()
    cells = [cell for row in csv.reader(io.StringIO(res.summary().as_csv())) for cell in row]
    assert f"'{name}" in cells and name not in cells
    assert float(cells[cells.index("x2") + 1]) == pytest.approx(res.params["x2"], abs=1e-3)
