import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprod.numerics.matching import match_on_propensity


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_variance_is_that_of_the_estimate_over_many_samples():
    """The outcome depends strongly on what the score omits, so its estimation matters."""

    def replicate(key):
        x, z, u, e = jax.random.normal(key, (4, 600))
        treated = jax.scipy.stats.norm.cdf(u) < jax.nn.sigmoid(0.7 * x - 0.5)
        outcome = x + 2 * z + treated * (1 + x) + e
        matched = match_on_propensity(outcome, treated, jnp.column_stack([x, z]), x == x, 1)
        return matched.effect, jnp.linalg.norm(matched.influence)

    effects, errors = jax.lax.map(replicate, jax.random.split(jax.random.key(0), 600))
    assert np.mean(effects) == pytest.approx(1, abs=0.04)
    assert np.sqrt(np.mean(errors**2)) / np.std(effects) == pytest.approx(1, abs=0.1)
