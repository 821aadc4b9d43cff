"""Simulation studies."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from support import THREE, linear

from cbireg import DataError, OptionError, simulate


def small_study(**options):
    return simulate.study(
        simulate.leverage(40, 2), ["OLS", "CBI"], reps=12, progress=False, **options
    )


def test_summaries_match_a_naive_loop():
    generator = simulate.vertical(30, 1, share=0.1)
    found = simulate.study(generator, ["OLS", "Oracle"], reps=25, seed=3, alpha=0.2, progress=False)
    samples = [
        generator(np.random.default_rng(stream)) for stream in np.random.SeedSequence(3).spawn(25)
    ]
    for method, first in (("OLS", 0), ("Oracle", 3)):
        fits = [smf.ols("y ~ x1", sample.data[first:]).fit() for sample in samples]
        slopes = np.array([fit.params["x1"] for fit in fits])
        expected = {
            "bias": slopes.mean() - 1,
            "mse": np.mean((slopes - 1) ** 2),
            "mean_se": np.mean([fit.bse["x1"] for fit in fits]),
            "range": np.ptp(slopes),
            "iqr": np.subtract(*np.percentile(slopes, [75, 25])),
            "coverage": np.mean([np.prod(fit.conf_int(0.2).loc["x1"] - 1) < 0 for fit in fits]),
        }
        assert found.coefficients.loc[(method, "x1"), list(expected)].to_dict() == pytest.approx(
            expected
        )
    assert found.weights["Oracle"].tolist() == [0] * 3 + [1] * 27


def test_any_number_of_workers_gives_the_same_result():
    pd.testing.assert_frame_equal(
        small_study().estimates, small_study(n_jobs=2).estimates, check_exact=True
    )
    assert not small_study().estimates.equals(small_study(seed=1).estimates)


@pytest.mark.slow
def test_dask_cluster_gives_the_same_result():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            remote = small_study()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(remote.estimates, small_study().estimates, check_exact=True)


def test_own_generator_failures_and_progress(capsys):
    def generator(rng):
        data = linear(int(rng.choice([7, 30])), rng.integers(1000))
        return simulate.Sample(THREE, data, {"x3": 0.5, "x2": -1, "x1": 2, "Intercept": 1})

    found = simulate.study(generator, ["OLS", "BI"], reps=10)
    failures = found.performance["failures"]
    assert failures["OLS"] == 0 and 0 < failures["BI"] < 10
    assert found.coefficients.loc["OLS", "truth"].tolist() == [1, 2, -1, 0.5]
    assert "BI failed, first with: BI needs at least 9 rows" in str(found.summary())
    assert "10/10" in capsys.readouterr().err


def test_bad_studies():
    with pytest.raises(OptionError, match="Call the generator first"):
        simulate.study(simulate.leverage)
    with pytest.raises(OptionError, match="reps"):
        simulate.study(simulate.leverage(), reps=0)
    with pytest.raises(DataError, match=r"Sample\.params"):
        simulate.study(lambda rng: simulate.Sample(THREE, linear(20), [1, 2]), progress=False)
