import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxprod.numerics.special import log, log_normal_cdf, normal_cdf

X = np.concatenate([np.linspace(-37, 37, 2001), [-1e4, 0, 1e4]])


@pytest.mark.costly
def test_the_logarithm_is_numpys(x64):
    x = np.append(np.geomspace(1e-300, 1e300, 1001), np.linspace(0.5, 2, 1001))
    np.testing.assert_allclose(log(x), np.log(x), rtol=1e-15, atol=3e-16)
    np.testing.assert_allclose(jax.vmap(jax.grad(log))(x), 1 / x)
    assert np.isnan(log(np.array([0, -1, np.nan]))).all()


def test_the_normal_distribution_is_scipys(x64):
    np.testing.assert_allclose(normal_cdf(X), special.ndtr(X), rtol=1e-12)
    np.testing.assert_allclose(log_normal_cdf(X), special.log_ndtr(X), rtol=1e-13, atol=2e-14)


@pytest.mark.costly
def test_so_are_its_derivatives(x64):
    x = X[:-3]
    np.testing.assert_allclose(jax.vmap(jax.grad(normal_cdf))(x), stats.norm.pdf(x), rtol=1e-12)
    slope = jax.grad(log_normal_cdf)
    expected = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
    np.testing.assert_allclose(jax.vmap(slope)(x), expected, rtol=1e-11)
    differences = (jax.vmap(slope)(x + 1e-5) - jax.vmap(slope)(x - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.vmap(jax.grad(slope))(x), differences, atol=1e-7)
