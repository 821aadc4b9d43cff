"""CBI as a scikit-learn regressor."""

import importlib
import sys

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks
from support import THREE, linear, quietly

from cbireg import DataError, OptionError, cbi
from cbireg.sklearn import CBIRegressor

COLUMNS = ["x1", "x2", "x3"]


# The checks fit noise and class labels, which deserve the warnings.
@pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
@estimator_checks.parametrize_with_checks([CBIRegressor()])
def test_estimator_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    check(estimator)


def test_column_names_are_checked():
    with quietly():
        estimator_checks.check_dataframe_column_names_consistency("CBIRegressor", CBIRegressor())


@pytest.mark.parametrize(
    "options", [{}, {"variant": "published", "scatter": "mcd"}, {"tuning": 3.5, "delta": 1e9}]
)
@pytest.mark.parametrize("intercept", [True, False])
def test_it_is_the_fit_of_the_formula(options, intercept):
    data = linear(40, bad=6).set_axis([f"r{k}" for k in range(40)])
    with quietly():
        res = cbi(THREE + " - 1" * (not intercept), data, **options)
        fitted = CBIRegressor(fit_intercept=intercept, **options).fit(data[COLUMNS], data["y"])
    np.testing.assert_allclose(fitted.coef_, res.params[COLUMNS])
    assert fitted.intercept_ == pytest.approx(res.params.get("Intercept", 0))
    np.testing.assert_allclose(fitted.predict(data[COLUMNS]), res.fittedvalues)
    assert data.index[fitted.outliers_].equals(res.outliers)
    assert fitted.results_.outliers.equals(res.outliers)


@pytest.mark.parametrize("sparse", [0, 1])
def test_a_pipeline_with_a_full_set_of_dummies(sparse):
    data = linear(120, bad=12).assign(g=list("abc") * 40)
    data["y"] += 3 * (data["g"] == "b")
    steps = (StandardScaler(), COLUMNS), (OneHotEncoder(), ["g"])
    pipeline = make_pipeline(
        make_column_transformer(*steps, sparse_threshold=sparse), CBIRegressor()
    )
    pipeline.fit(data, data["y"])
    assert pipeline[-1].coef_[-1] == 0 and pipeline[-1].outliers_[:12].all()
    expected = cbi(THREE + " + g", data).fittedvalues
    np.testing.assert_allclose(pipeline.predict(data), expected, atol=0.01)


def test_cross_validation_shows_it_resisting_outliers():
    data = linear(200, bad=30, shift=(10, -30))
    options = {"cv": KFold(4, shuffle=True, random_state=0), "scoring": "neg_median_absolute_error"}
    search = GridSearchCV(CBIRegressor(), {"tuning": [4.0, 6.0]}, error_score="raise", **options)
    search.fit(data[COLUMNS], data["y"])
    plain = cross_val_score(LinearRegression(), data[COLUMNS], data["y"], **options)
    assert -search.best_score_ < 1 < 1.5 < -plain.mean()


@pytest.mark.parametrize(("unit", "option"), [(1, "freq_weights"), (0.37, "sampling_weights")])
def test_sample_weight(unit, option):
    data = linear(bad=10)
    weights = unit * np.random.default_rng(0).integers(0, 4, 100)
    fitted = CBIRegressor().fit(data[COLUMNS], data["y"], sample_weight=weights)
    res = cbi(THREE, data, **{option: weights})
    np.testing.assert_allclose([fitted.intercept_, *fitted.coef_], res.params)
    assert fitted.outliers_.tolist() == ((data.index < 10) & (weights > 0)).tolist()


def test_refusals():
    data = linear(30)
    with pytest.raises(DataError, match="sample_weight is negative, -1 in row 0"):
        CBIRegressor().fit(data[COLUMNS], data["y"], sample_weight=[-1] + [1] * 29)
    with pytest.raises(OptionError, match="fit_intercept"):
        CBIRegressor(fit_intercept="no").fit(data[COLUMNS], data["y"])
    with pytest.raises(DataError, match="fit_intercept=False"):
        CBIRegressor().fit(data[COLUMNS].assign(Intercept=1), data["y"])


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "cbireg.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match=r"cbireg\[sklearn\]"):
        importlib.import_module("cbireg.sklearn")


@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_a_masked_value_is_refused_and_an_empty_mask_is_not(name):
    data = linear(40)
    given = {"X": data[COLUMNS].to_numpy(), "y": data["y"].to_numpy(), "sample_weight": np.ones(40)}
    masked = {key: np.ma.array(values, mask=False, copy=True) for key, values in given.items()}
    fitted = CBIRegressor().fit(**masked)
    np.testing.assert_allclose(fitted.coef_, cbi(THREE, data).params[1:])
    masked[name][7] = np.ma.masked
    with pytest.raises(DataError, match=f"^{name} is masked in row 7"):
        CBIRegressor().fit(**masked)
    with pytest.raises(DataError, match="X is masked in row 0"):
        fitted.predict(np.ma.masked_equal([[1.0, -99.0, 2.0]], -99.0))
