"""The arithmetic that is saved on wide columns gives what the plain formulas give."""

import numpy as np
import pytest

from cbireg._core import linalg


def trials(q=1, n=400, p=90, s=6):
    """Return columns, responses, and weights that differ as those of activation's trials do."""
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.2, 1, n) * rng.uniform(0.95, 1, (s, n))
    weights[:, :s] = np.eye(s)
    return rng.normal(size=(n, p)), rng.normal(size=(q, n)), weights


def least_squares(x, y, weights):
    roots = np.sqrt(weights)[..., None]
    return np.array([np.linalg.lstsq(x * root, y.T * root, 1e-10)[0].T for root in roots])


@pytest.mark.parametrize("kind", ["positive", "mask", "signed"])
def test_cross_products_and_their_inverse(kind):
    x, y, _ = trials(n=3000, p=75)
    weights = {"positive": y[0].clip(0), "mask": y[0] > 0, "signed": y[0].clip(-1) + 0.1}[kind]
    expected = x.T @ (weights[:, None] * x)
    np.testing.assert_allclose(linalg.gram(x, weights), expected, atol=1e-10)
    np.testing.assert_allclose(linalg.inverse(expected) @ expected, np.eye(75), atol=1e-7)


@pytest.mark.parametrize("q", [1, 2])
def test_similar_fits_are_solved_without_a_matrix_each(q, monkeypatch):
    x, y, weights = trials(q)
    monkeypatch.delattr(linalg, "grams")
    found = linalg.wls_stack(x, y, weights)
    np.testing.assert_allclose(found, least_squares(x, y, weights), atol=1e-10)


@pytest.mark.parametrize("kind", ["far value", "own level", "repeated column", "no response"])
def test_similar_fits_keep_their_digits_in_awkward_tables(kind):
    x, y, weights = trials()
    if kind == "far value":
        x[0, 0] = 1e7
    elif kind == "own level":
        x[:, 0] = np.arange(len(x)) == 0
    elif kind == "repeated column":
        x[:, 0] = x[:, 1] + 1e-12 * x[:, 0]
    else:
        y[:] = 0
    found, expected = linalg.wls_stack(x, y, weights), least_squares(x, y, weights)
    np.testing.assert_allclose(found @ x[1:].T, expected @ x[1:].T, atol=1e-8)
    np.testing.assert_allclose(found, expected, atol=0.1)  # A repeated column stays bounded.
