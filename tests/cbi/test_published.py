"""The published variant against the dissertation's two worked examples."""

import numpy as np
import pytest
from scipy import stats
from support import STACKLOSS, THREE, assert_printed, least_squares, linear, quietly, recorded

from cbireg import DataError, FitWarning, OptionError, cbi, datasets

PRINTED = recorded("dissertation")
PASSES = [(name, which) for name in ("cbi_example", "stackloss") for which in ("initial", "final")]
# The example was computed from unrounded responses, of which Table 5.1 prints three decimals.
# What follows from them can therefore be a few units off in the last printed digit.
UNITS = {"cbi_example": 6, "stackloss": 1}


@pytest.fixture(scope="module")
def fits():
    data = datasets.load("stackloss")
    dropped = iter([[1], [1, 3, 4, 21]])  # by the dissertation's two MVE runs
    return {
        "cbi_example": cbi("y ~ x", datasets.load("cbi_example"), variant="published"),
        "stackloss": cbi(
            STACKLOSS, data, variant="published", scatter=lambda _: ~data.index.isin(next(dropped))
        ),
    }


def figures(rows):
    return np.array([row.split() for row in rows], dtype=float)


@pytest.mark.parametrize(("name", "which"), PASSES)
def test_anchors(fits, name, which):
    ours = getattr(fits[name].cluster_history, which).anchors.to_numpy(copy=True)
    printed = figures(PRINTED[name][which]["anchors"])
    if (name, which) == ("stackloss", "initial"):
        printed[0, 0] = 59.45  # misprinted as 59.40; step 1 has the mean
    for points in (ours, printed):  # the two ends of an axis come in either order
        ends = points[1:].reshape(-1, 2, points.shape[1])
        points[1:] = np.concatenate([pair[np.argsort(pair[:, 0])] for pair in ends])
    np.testing.assert_allclose(ours, printed, rtol=0, atol=UNITS[name] * 1e-4)


@pytest.mark.parametrize(("name", "which"), PASSES)
def test_point_addition_regressions(fits, name, which):
    clustering = getattr(fits[name].cluster_history, which)
    assert_printed(clustering.regressions, " ".join(PRINTED[name][which]["B"]), min(UNITS[name], 2))
    anchors, rows = clustering.anchors.to_numpy(), datasets.load(name).to_numpy()
    for row, coefs in zip(rows, clustering.regressions.to_numpy(), strict=True):
        points = np.vstack([anchors, row])
        x = np.column_stack([np.ones(len(points)), points[:, :-1]])
        np.testing.assert_allclose(coefs, least_squares(x, points[:, -1]), rtol=1e-8)


@pytest.mark.parametrize(("name", "which"), PASSES)
def test_similarity(fits, name, which):
    ours = getattr(fits[name].cluster_history, which).similarity().to_numpy()
    printed = figures(PRINTED[name][which]["S"])
    decimals = 1e-3 if name == "cbi_example" else 1e-2
    fourth_figure = 10 ** (np.floor(np.log10(np.maximum(printed, 1))) - 3)
    assert (
        np.abs(ours - printed) <= min(UNITS[name], 2) * np.maximum(decimals, fourth_figure)
    ).all()


@pytest.mark.parametrize(("name", "which"), PASSES)
def test_cluster_history(fits, name, which):
    table = getattr(fits[name].cluster_history, which).table()
    for step, printed in enumerate(PRINTED[name][which]["history"]):
        if printed is not None:
            assert " ".join(map(str, table.loc[step])) == printed


def test_example_table_5_16(fits):
    res = fits["cbi_example"]
    assert res.cluster_history.initial.main.tolist() == [*range(2, 10)]
    assert res.cluster_history.final.main.tolist() == [*range(2, 10), 12]
    assert res.activation["members"].tolist() == [[1], [10], [11]]
    assert res.activation["activated"].tolist() == [True, False, False]
    assert_printed([*res.activation["dffits2"], res.joint_dffits2], "0.1329 0.0000 0.0000 0.1329")
    assert_printed(res.steps.T, "196.582 -3.7664 195.830 -3.7094 195.778 -3.7099 198.098 -3.8170")
    assert_printed(res.leverage_weights[[9, 10, 11]], "1.000 0.708 0.618")
    weights = "0.942 0.997 1.000 0.937 0.919 0.960 0.967 0.963 0.957 0.000 0.000 0.998"
    assert_printed(res.weights, weights)
    assert_printed([res.tuning, res.nobs_effective, res.vw2], "4.057 9.639 27.793")
    # The text repeats the main cluster's scale here. Step 16 defines it as the residuals' MAD.
    assert res.scale == pytest.approx(stats.median_abs_deviation(res.resid, scale="normal"))
    assert_printed([*res.bse, *res.tvalues], "4.607 0.289 43.004 -13.208")
    assert_printed(res.anova["df"], "1 7.639 8.639")
    assert_printed(res.anova["sum_sq"], "4848.7 192.657 5041.4")
    assert_printed([res.fvalue, res.rsquared], "174.46 0.962")


def test_stackloss_table_5_17(fits):
    res = fits["stackloss"]
    assert res.cluster_history.initial.main.tolist() == [2, *range(5, 21)]
    assert [rows.tolist() for rows in res.cluster_history.final.minor] == [
        [1, 3],
        [4],
        [13],
        [15],
        [21],
    ]
    assert res.activation["activated"].tolist() == [True, False, True, True, False]
    dffits2 = [*res.activation["dffits2"], res.joint_dffits2]
    assert_printed(dffits2, "0.0026 0.0000 0.5604 0.3685 0.0000 0.2111")
    assert_printed(
        res.steps.T,
        """-37.6525 0.7977 0.5773 -0.0671  -34.7830 0.8675 0.4533 -0.1171
           -35.0358 0.8676 0.4519 -0.1140  -37.2844 0.8121 0.5368 -0.0709""",
    )
    assert_printed(
        res.weights,
        """0.0000 0.9359 0.0000 0.0000 0.9719 0.9140 0.9930 0.9760 0.9445 0.9978 0.9605
           0.9948 0.6355 0.8881 0.9012 0.9992 0.9903 0.9996 0.9782 0.8062 0.0000""",
    )
    assert_printed([res.scale, res.vw2, res.nobs_effective], "1.3327 1.547 15.887")
    assert_printed([*res.bse, *res.tvalues], "4.794 0.069 0.170 0.063 -7.777 11.724 3.154 -1.130")
    assert_printed(res.pvalues[-2:] / 2, "0.004 0.140")  # the table's are one-sided
    assert_printed(res.anova["sum_sq"], "754.421 16.535 770.956", units=2)
    assert_printed([res.fvalue, res.rsquared], "162.60 0.979")
    assert "1.4604" in str(res.summary()) and "1.2654" in str(res.summary())


def test_v2_on_request(stackloss):
    res = cbi(STACKLOSS, stackloss, variant="published", cov_type="v2")
    u = (res.resid / (res.leverage_weights * res.scale)).to_numpy()
    t = np.minimum((u / res.tuning) ** 2, 1)
    v2 = (
        21**2
        / 17
        * res.scale**2
        * np.sum((u * (1 - t) ** 2) ** 2)
        / np.sum((1 - t) * (1 - 5 * t)) ** 2
    )
    x = res.model.exog
    np.testing.assert_allclose(
        res.cov_params(), v2 * np.linalg.inv(x.T * res.weights.to_numpy() @ x)
    )
    assert (res.v2, res.df_resid) == (pytest.approx(v2), 17)


def test_real_mve(stackloss):
    res = cbi(STACKLOSS, stackloss, variant="published")
    assert res.outliers.tolist() == [1, 3, 4, 21]
    # The printed fit came from another MVE, which moves it by a sliver of a standard error.
    assert (np.abs(res.params - [-37.2844, 0.8121, 0.5368, -0.0709]) < 0.05 * res.bse).all()


@pytest.mark.parametrize("variant", ["published", "refined"])
@pytest.mark.parametrize("scatter", ["mve", "mcd"])
def test_named_scatters(variant, scatter):
    with quietly():  # the refined fit warns that it rests on row 24
        res = cbi(THREE, datasets.load("pendleton_hocking"), variant=variant, scatter=scatter)
    assert {11, 17, 18} <= set(res.outliers)


def test_scatter_function_sees_the_data_then_b(stackloss):
    seen = []
    res = cbi(STACKLOSS, stackloss, scatter=lambda m: seen.append(m) or np.arange(len(m)) > 3)
    assert len(seen) == 2
    np.testing.assert_allclose(seen[0], stackloss)
    np.testing.assert_allclose(seen[1], res.cluster_history.initial.regressions)
    with pytest.raises(OptionError, match="boolean mask of 21 rows"):
        cbi(STACKLOSS, stackloss, scatter=lambda m: [1, 2, 3])


def test_low_tuning_warns_of_the_cost():
    with pytest.warns(FitWarning, match=r"tuning constant is 1\.44.*error of OLS"):
        res = cbi(THREE, linear(100), variant="published")
    assert "Warning: The tuning constant" in str(res.summary())


@pytest.mark.parametrize(
    ("n", "reason"), [(8, "undefined for n <= 2p"), (50_000, "distance matrix")]
)
def test_refused_sizes_point_to_the_default(n, reason):
    with pytest.raises(DataError, match=f'{reason}.*variant="refined"'):
        cbi(THREE, linear(n), variant="published")
