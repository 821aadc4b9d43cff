"""What tables, tests and errors tell the user is true, and says when it holds."""

import csv
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import FORMULA, awkward_panel
from support import THREE, linear, quietly

from cbireg import OptionError, cbi, compare, methods


@pytest.mark.parametrize("name", ["=1+1", "@x", "-2+3", "+cmd"])
def test_csv_cells_are_no_formulas(name):
    data = linear(40).rename(columns={"x1": name}, index={0: name})
    data.loc[name, "y"] += 30
    res = methods.MM(data["y"], data[[name, "x2"]]).fit()
    cells = [cell for row in csv.reader(io.StringIO(res.summary().as_csv())) for cell in row]
    assert f"'{name}" in cells and name not in cells
    assert float(cells[cells.index("x2") + 1]) == pytest.approx(res.params["x2"], abs=1e-3)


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


def looms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"wool": ["A", "B"] * 45, "tension": ["H", "L", "M"] * 30})
    return data.assign(x=rng.normal(3, 1, 90), y=rng.normal(size=90))


def test_a_term_in_an_interaction_is_tested_at_a_level():
    data = looms()
    res = methods.ols("y ~ wool * tension", data)
    pairs = res.t_test_pairwise("tension")
    means = data.query("wool == 'A'").groupby("tension")["y"].mean()
    assert pairs.result_frame.loc["M-L", "coef"] == pytest.approx(means["M"] - means["L"])
    assert pairs.result_frame.index.name == "at wool = A"
    for test in (pairs, res.wald_test_terms(), res.f_test("tension"), res.t_test("tension[T.M]")):
        text = " ".join(repr(test).split())
        assert "test of tension holds at wool = A" in text and "write C(wool, Sum)" in text
    assert not res.f_test("tension, wool:tension").notes


def test_the_advised_coding_gives_the_average_effect():
    data = looms()
    pairs = methods.ols("y ~ C(wool, Sum) * tension", data).t_test_pairwise("tension")
    means = data.groupby("tension")["y"].mean()
    assert pairs.result_frame.loc["M-L", "coef"] == pytest.approx(means["M"] - means["L"])
    assert not pairs.notes and pairs.result_frame.index.name is None
    assert "holds at x = 0" in methods.ols("y ~ wool * x", data).f_test("wool").notes[0]
    assert not methods.ols("y ~ wool * center(x)", data).f_test("wool").notes


def test_pairs_need_memory_in_proportion_to_their_table():
    data = linear(900).assign(g=np.arange(900) % 300)
    res = methods.ols("y ~ x1 + C(g)", data)
    tracemalloc.start()
    frame = res.t_test_pairwise("g").result_frame
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * len(frame)  # their contrasts alone would take 2,400 bytes each


def test_the_contrasts_of_pairs_are_those_of_statsmodels():
    ours, peer = methods.ols("y ~ x + tension", looms()), smf.ols("y ~ x + tension", looms()).fit()
    np.testing.assert_allclose(*(fit.t_test_pairwise("tension").contrasts for fit in (ours, peer)))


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
