import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfinv

from jaxprod.dgp.normal import quantile, standard_normal


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-11), (False, 1e-4)])
def test_the_stream_is_that_of_jax(double, tolerance):
    with jax.enable_x64(double):
        key, shape = jax.random.key(3), (3, 70, 1000)
        ours, theirs = standard_normal(key, shape), jax.random.normal(key, shape)
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


@pytest.mark.usefixtures("x64")
def test_quantiles_out_to_the_last_uniform_number():
    # The squares of these are exact, so that no rounding of the input hides an error.
    u = np.r_[np.arange(-4095, 4096) / 4096, 1 - 0.5 ** np.arange(1, 27), 0.5**60, 2.0**-53 - 1]
    np.testing.assert_allclose(jax.jit(quantile)(jnp.array(u)), np.sqrt(2) * erfinv(u), rtol=1e-13)
