"""Refits without each row or group."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import EVERY, SEVERAL, THREE, linear, quietly

from cbireg import DataError, OptionError, cbi, methods

pytestmark = pytest.mark.filterwarnings("ignore::cbireg.FitWarning")


def table(n=30):
    data = linear(n, bad=3).assign(g=np.resize(list("abcde"), n), w=np.linspace(1, 3, n))
    return data.assign(y2=np.cos(np.arange(n))).set_axis([f"r{row}" for row in range(n)])


@pytest.mark.parametrize("method", EVERY)
def test_each_refit_is_the_fit_without_that_group(method):
    formula, data = THREE.replace("y", "y + y2") if method in SEVERAL else THREE, table(50)
    refits = method(formula, data).leave_one_out("g", progress=False)
    assert refits.params.index.tolist() == list("abcde") and refits.complete
    expected = method(formula, data[data["g"] != "b"])
    np.testing.assert_allclose(refits.params.loc["b"], np.ravel(expected.params.T), rtol=1e-9)
    assert refits.outlier_counts["b"] == len(expected.outliers)
    assert "Each of the 5 groups" in repr(refits)


def test_rows_of_least_squares_agree_with_statsmodels():
    data = table().assign(y=lambda d: d["y"].mask(d.index == "r7"))
    res, peer = methods.ols(THREE, data), smf.ols(THREE, data).fit()
    refits = res.leave_one_out(progress=False)
    assert refits.params.index.equals(peer.resid.index)
    np.testing.assert_allclose(refits.params, peer.get_influence().params_not_obsi)
    np.testing.assert_allclose(refits.moves, -peer.get_influence().dfbeta / peer.bse.to_numpy())


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "tuning": 3.5},
        {"absorb": "g"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(40) // 2}},
    ],
    ids=str,
)
def test_options_carry_over(options):
    data = table(40)
    refits = cbi(THREE, data, **options).leave_one_out(data["g"].to_numpy(), progress=False)
    plain = {name: value for name, value in options.items() if "cov" not in name}
    expected = cbi(THREE, data[data["g"] != "a"], **plain)
    np.testing.assert_allclose(refits.params.loc["a"], expected.params, rtol=1e-7)


def test_a_coefficient_that_loses_its_rows_is_nan():
    data = table()
    refits = methods.ols(THREE + " + g", data).leave_one_out("g", progress=False)
    missing = refits.params.isna()
    assert missing.columns[missing.loc["c"]].tolist() == ["g[T.c]"]
    # Without the reference level, the others' contrasts with it are gone too.
    assert missing.columns[~missing.loc["a"]].tolist() == ["x1", "x2", "x3"]
    expected = smf.ols(THREE + " + g", data[data["g"] != "a"]).fit().params
    assert refits.params.loc["a", "x1"] == pytest.approx(expected["x1"])
    assert "do not determine every" in repr(refits)


def test_failed_refits_are_reported():
    groups = np.minimum(np.arange(12), 2)
    refits = cbi(THREE, linear(12)).leave_one_out(groups, progress=False)
    assert refits.failures.index.tolist() == [2] and refits.params.loc[2].isna().all()
    assert "1 refit failed" in repr(refits)
    with pytest.raises(DataError, match="No refit could be made: CBI needs at least 6 rows"):
        cbi(THREE, linear(6)).leave_one_out(progress=False)


def test_large_data_refit_the_most_influential_and_a_sample():
    data = linear(2000)
    refits = methods.ols(THREE, data).leave_one_out(progress=False, max_refits=20)
    cooks = pd.Series(smf.ols(THREE, data).fit().get_influence().cooks_distance[0])
    assert len(refits.params) == 20 and not refits.complete
    assert set(cooks.nlargest(10).index) <= set(refits.params.index)
    assert cooks[refits.params.index].min() < cooks.quantile(0.1)
    assert "leave out only 20 of the 2,000 rows" in repr(refits)


def test_a_jump_comes_first_in_the_table_and_is_named_in_the_plot():
    data = linear(30)
    data.loc[4, ["x1", "y"]] = 30, 0
    refits = methods.ols(THREE, data).leave_one_out(progress=False)
    first = refits.summary().tables[0].body[0]
    assert first[:2] == ["4", "x1"] and "1 of the 30 refits moves" in repr(refits)
    assert float(first[3]) == pytest.approx(smf.ols(THREE, data.drop(4)).fit().params["x1"], 1e-3)
    assert "4" in [text.get_text() for text in refits.plot().axes[0].texts]
    assert "<table" in refits._repr_html_()
    assert repr(pickle.loads(pickle.dumps(refits))) == repr(refits)


def test_an_exact_fit_does_not_move():
    with quietly():
        res = cbi("y ~ x", {"x": np.arange(9) / 7, "y": np.arange(9) / 3})
    assert not res.leave_one_out(progress=False).moves.to_numpy().any()


def test_workers_and_progress(capsys):
    res = methods.m(THREE, table())
    serial = res.leave_one_out()
    assert "30/30" in capsys.readouterr().err
    pd.testing.assert_frame_equal(res.leave_one_out(progress=False, n_jobs=2).params, serial.params)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": "h"}, DataError, "'h'"),
        ({"groups": np.ones(30)}, DataError, "groups has one value"),
        ({"groups": [None, *range(29)]}, DataError, "missing in row 'r0'"),
        ({"max_refits": 0}, OptionError, "max_refits"),
        ({"n_job": 2}, OptionError, "n_jobs"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        methods.ols(THREE, table()).leave_one_out(**options)
