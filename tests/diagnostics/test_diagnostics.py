"""Joint influence, K-clustering and the forward search."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import STACKLOSS, THREE, assert_printed, linear

from cbireg import DataError, OptionError, cbi, datasets, diagnostics


def test_table_2_15():
    table = diagnostics.joint_influence(
        "y ~ x", datasets.load("influential_pair"), 10, yardsticks=True
    )
    assert_printed(table["value"], "0.2626 0.480 8.619 0.703 2.190")
    assert_printed(table["yardstick"], "1.000 0.4375 2.000 0.8944 0.40")
    assert table.index[table["influential"]].tolist() == ["welsch_q2"]


def test_table_2_16_where_it_is_right():
    data = datasets.load("influential_pair")
    found = diagnostics.joint_influence("y ~ x", data, [9, 10])
    assert_printed(found.iloc[:2], "33.835 0.011")
    # The table's other three are misprints, so they come from the definitions, with n = 10, m = 2.
    full, rest = (smf.ols("y ~ x", rows).fit() for rows in (data, data.drop([9, 10])))
    pull = full.model.exog[8:].T @ (data["y"] - rest.predict(data)).loc[[9, 10]]
    expected = [
        (10 - 2) / 2**2 * pull @ np.asarray(rest.normalized_cov_params) @ pull / rest.scale,
        np.sqrt(np.sum((full.fittedvalues - rest.predict(data)) ** 2) / (2 * rest.scale)),
        np.linalg.det(rest.cov_params()) / np.linalg.det(full.cov_params()),
    ]
    np.testing.assert_allclose(found.iloc[2:], expected)


def test_table_2_17(stackloss):
    table = diagnostics.joint_influence(STACKLOSS, stackloss, [4, 21], yardsticks=True)
    assert_printed(table["value"], "1.160 0.207 83.211 2.475 0.033")
    assert_printed(table["yardstick"], "1.00 0.44 1.80 0.87 0.43")
    assert table["influential"].all()


def test_one_row_agrees_with_statsmodels(hbk):
    theirs = smf.ols(THREE, hbk).fit().get_influence()
    expected = [theirs.cooks_distance[0][13], abs(theirs.dffits[0][13]), theirs.cov_ratio[13]]
    np.testing.assert_allclose(
        diagnostics.joint_influence(THREE, hbk, [14])[["cooks_d", "dffits", "cov_ratio"]], expected
    )


def test_influence_of_each_minor_cluster(hbk):
    res = cbi(THREE, hbk)
    for cluster, rows in res.activation["members"].items():
        np.testing.assert_allclose(
            res.joint_influence().loc[cluster], diagnostics.joint_influence(THREE, hbk, rows)
        )


def test_impossible_deletions(stackloss):
    with pytest.raises(OptionError, match="row 0"):
        diagnostics.joint_influence(STACKLOSS, stackloss, [0])
    with pytest.raises(DataError, match="too few remain"):
        diagnostics.joint_influence(STACKLOSS, stackloss, range(1, 19))


def test_k_clusters_find_the_masked_groups(hbk):
    assert diagnostics.k_clusters("y ~ x", datasets.load("influential_pair")).loc[1, "members"] == [
        9,
        10,
    ]
    table = diagnostics.k_clusters(THREE, hbk, k=3)
    assert [*range(1, 11)] in table["members"].tolist() and table["size"].min() >= 4
    best = table.iloc[0]
    assert best["cooks_d"] == pytest.approx(
        diagnostics.joint_influence(THREE, hbk, best["members"])["cooks_d"]
    )


def test_forward_search_shows_masking(stackloss):
    search = diagnostics.forward_search(STACKLOSS, stackloss)
    assert search.outliers.tolist() == [1, 3, 4, 21]
    last = search.residuals.loc[21]
    assert last.index[last.abs() > 2].tolist() == [4, 21]
    np.testing.assert_allclose(search.params.loc[21], smf.ols(STACKLOSS, stackloss).fit().params)


def test_larger_data():
    data = linear(3000, bad=5)
    assert set(range(5)) <= set(diagnostics.forward_search(THREE, data, searches=10).outliers)
    assert [*range(5)] in diagnostics.k_clusters(THREE, data, k=2)["members"].tolist()
