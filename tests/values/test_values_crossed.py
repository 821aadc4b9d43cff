"""The check of values beside the other options, and in every report."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import quietly

import cbireg
from cbireg import CBI, OptionError, cbi, methods

FORMULA, WRONG = "y ~ age + z + g", [*range(21)]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 420
    data = pd.DataFrame({"age": rng.integers(18, 80, n) * 1.0, "z": rng.normal(size=n)})
    data = data.assign(
        g=rng.choice(list("abc"), n), firm=np.arange(n) % 70, year=np.arange(n) // 70
    )
    data = data.assign(w=rng.uniform(0.5, 2, n), k=rng.integers(1, 4, n))
    data["y"] = 50 + 0.02 * data["age"] + data["z"] + rng.normal(size=n)
    data["y2"] = data["z"] - 0.01 * data["age"] + rng.normal(size=n)
    data.loc[:13, "age"], data.loc[14:19, "y"], data.loc[20, "z"] = 999, -99, 400
    data.loc[30:39, "y"] += 12
    return data


@pytest.fixture(scope="module")
def res(data):
    return cbi(FORMULA, data)


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (cbi, FORMULA, {"weights": "w"}),
        (cbi, FORMULA, {"freq_weights": "k"}),
        (cbi, FORMULA, {"sampling_weights": "w"}),
        (cbi, FORMULA, {"absorb": "firm"}),
        (cbi, FORMULA, {"absorb": ["firm", "year"], "weights": "w", "freq_weights": "k"}),
        (cbi, FORMULA, {"cov_type": "HC3"}),
        (cbi, FORMULA, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
        (cbi, "y ~ age + z + C(firm)", {}),
        (methods.cmr, "y + y2 ~ age + z + g", {}),
        (methods.cmr, "y + y2 ~ age + z", {"weights": "w"}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_each_kind_of_fit_is_that_of_the_other_rows(data, method, formula, options):
    with quietly():
        ours = method(formula, data, **options)
        theirs = method(formula, data.drop(WRONG), check_values=False, **options)
        assert ours.outliers.tolist() == [*WRONG, *theirs.outliers]
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-9)
        # A survey's rejected rows still count among its units.
        np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
        np.testing.assert_allclose(ours.rsquared, theirs.rsquared)
        np.testing.assert_allclose(ours.resid[21:], theirs.resid, atol=1e-7)
        assert ours.robust_distances[:14].min() > 10 and np.isfinite(ours.resid).all(axis=None)
        assert ours.outlier_test()["unadj_p"][:21].max() < 1e-6
        assert "age = 999, where the others run from 18 to 79" in str(ours.explain(data))
        text = str(ours.summary(full=True))
        ours.save(file := io.BytesIO())
        for loaded in (cbireg.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(ours))):
            assert str(loaded.summary(full=True)) == text


def test_the_summary_names_each_value(res):
    text = " ".join(str(res.summary()).split())
    assert "suspect value (21 rows): age = 999 (14 rows), y = -99 (6 rows), z = 400 (1 row)" in text
    assert "subset" not in text and "average" not in text
    assert res.activation.loc[1, ["reason", "size"]].tolist() == ["suspect value: age = 999", 14]


def test_a_typo_is_not_given_as_the_cause_of_other_rows_codes(data):
    table = data[40:].copy()
    table.loc[100, "y"] *= 10
    assert "Probable cause: in row 100" in str(cbi(FORMULA, table).summary())
    table.loc[40:49, "age"] = 999
    assert "Probable cause of other rejections: in row 100" in str(cbi(FORMULA, table).summary())


def test_arrays_and_scikit_learn_are_checked(data):
    regressors = data[["age", "z"]].to_numpy()
    expected = cbi("y ~ age + z", data).params
    ours = CBI(data["y"].to_numpy(), np.column_stack([np.ones(len(data)), regressors])).fit()
    np.testing.assert_allclose(ours.params, expected)
    regressor = pytest.importorskip("cbireg.sklearn").CBIRegressor
    np.testing.assert_allclose(regressor().fit(regressors, data["y"]).coef_, expected[1:])
    with quietly():
        unchecked = regressor(check_values=False).fit(regressors, data["y"])
    assert "suspect" not in str(unchecked.results_.summary())


@pytest.mark.parametrize(
    ("option", "named"),
    [(False, set()), ([], set()), ("age", {"age"}), (iter(["z"]), {"z"}), (["z", "y"], {"y", "z"})],
)
def test_the_option_chooses_the_variables(data, option, named):
    with quietly():
        reasons = cbi(FORMULA, data, check_values=option).activation["reason"]
    assert set(reasons.str.extract(r"suspect value: (\w+)")[0].dropna()) == named


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"check_values": ["aeg"]}, "'aeg', which is no numeric variable.*'age'"),
        ({"check_values": ["g"]}, "'g', which is no numeric variable"),
        ({"check_values": 3}, "must be True, False or a list"),
        ({"check_values": ["age"], "variant": "published"}, 'needs variant="refined"'),
    ],
)
def test_a_bad_option_is_refused(data, options, message):
    with pytest.raises(OptionError, match=message):
        cbi(FORMULA, data, **options)


def test_the_published_variant_checks_nothing(data):
    with quietly():
        assert "suspect" not in str(cbi(FORMULA, data[:60], variant="published").summary())


def test_keeping_a_code_would_give_weighted_least_squares_with_it(data, res):
    weights = res.weights.mask(data.index < 14, 1)
    expected = smf.wls(FORMULA, data, weights=weights).fit().params
    moved = res.explain().params_if_kept[1]
    np.testing.assert_allclose(moved, expected[moved.index], rtol=1e-5)


def test_a_near_code_does_not_move_the_marginal_means(data):
    coded = data.drop(WRONG).assign(age=lambda d: d["age"].mask(d.index % 5 == 0, 99))
    means = [cbi(FORMULA, d).marginal_means("g").table for d in (coded, coded[coded["age"] < 99])]
    pd.testing.assert_frame_equal(*means)


def test_refits_check_their_own_rows(data, res):
    refits = res.leave_one_out("year", progress=False)
    np.testing.assert_allclose(refits.params.loc[3], cbi(FORMULA, data[data["year"] != 3]).params)


def test_the_dendrogram_counts_the_rows_that_it_lacks(res):
    title = res.plot_dendrogram().axes[0].get_title()
    assert title == "Final clustering, without the 21 rows of a suspect value"
