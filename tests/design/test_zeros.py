"""Zeros that are not quite 0 give the fit of true zeros."""

import numpy as np
import pandas as pd
import pytest
from support import SINGLE, quietly

from cbireg import CBI, cbi, methods

FALSE = [16.0**-65, 5.397605e-79, 0.3 - 0.1 - 0.2]


def survey(zero=0.0):
    rng = np.random.default_rng(0)
    data = pd.DataFrame((rng.random((300, 2)) < [0.4, 0.3]) * 1.0, columns=["a", "b"])
    data = data.assign(x=rng.normal(size=300), w=rng.uniform(1, 3, 300) * (rng.random(300) < 0.45))
    data["y"] = data.a + data.b + data.a * data.b + data.x + rng.normal(size=300)
    data["cost"] = np.exp(data.x) * (rng.random(300) < 0.6)
    return data.mask(data == 0, zero)


def assert_alike(fit, zero):
    data = survey(zero)
    with quietly():
        ours, true = fit(data), fit(survey())
    np.testing.assert_allclose([ours.params, ours.bse], [true.params, true.bse], rtol=1e-9)
    assert ours.warnings == true.warnings and data.equals(survey(zero))
    return ours, true


@pytest.mark.parametrize("zero", FALSE)
@pytest.mark.parametrize("method", SINGLE)
def test_in_a_product(method, zero):
    assert_alike(lambda data: method("y ~ a * b + a:x", data), zero)


@pytest.mark.parametrize("zero", FALSE)
@pytest.mark.parametrize(
    "fit",
    [
        lambda data: cbi("cost ~ x", data),
        lambda data: cbi("y ~ x", data, weights="w"),
        lambda data: cbi("y ~ x", data, sampling_weights=data.w.to_numpy()),
        lambda data: cbi("y ~ a * b", data, absorb=np.arange(300) % 7),
        lambda data: CBI(data.y, np.c_[np.ones(300), data.a, data.b, data.a * data.b]).fit(),
    ],
)
def test_in_a_response_weights_and_arrays(fit, zero):
    assert_alike(fit, zero)


def test_a_transport_files_zeros_are_zeros_to_the_formula_and_after_the_fit():
    ours, true = assert_alike(lambda data: cbi("y ~ I(a > 0) + C(b) + x", data), FALSE[0])
    data = survey(FALSE[0])
    np.testing.assert_allclose(ours.predict(data), true.fittedvalues)
    assert str(ours.explain(data)) == str(true.explain(survey()))
    assert str(ours.marginal_means("b")) == str(true.marginal_means("b"))


def test_measurements_in_tiny_units_are_not_zeros_beside_a_code():
    data = survey().assign(charge=lambda d: np.where(d.index < 9, -99, 1e-19 * d.x))
    with quietly():
        assert methods.mm("y ~ charge + a * b", data).params["charge"] == pytest.approx(
            1e19, rel=0.2
        )
