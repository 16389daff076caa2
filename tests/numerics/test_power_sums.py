import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprod.numerics import taylor
from jaxprod.numerics.polynomial import exponents, monomials, term_count
from jaxprod.numerics.power_sums import padded_length, polynomials, power_sums, sum_in_chunks

pytestmark = pytest.mark.usefixtures("x64")


def test_monomials_are_complete_and_lower_degrees_come_first():
    x = np.array([2.0, -3.0, 0.5])
    assert len({tuple(term) for term in exponents(3, 5)}) == term_count(3, 5) == 56
    np.testing.assert_array_equal(exponents(3, 5)[:10], exponents(3, 2))
    np.testing.assert_allclose(monomials(jnp.array(x), 5), (x ** exponents(3, 5)).prod(axis=1))


def test_polynomials_give_the_sums_over_the_rows():
    rng = np.random.default_rng(0)
    (w, u), (x, partners) = rng.normal(size=(2, 40)), rng.normal(size=(2, 40, 2))
    b = np.array([0.3, -1.2])
    coefficients = jax.jit(
        lambda: polynomials(power_sums(w, u, monomials(x, 4), partners, 2, 4), 2, 4)
    )()
    expected = [w * (u - x @ b) ** power @ partners for power in range(5)]
    np.testing.assert_allclose(coefficients @ monomials(b, 4), expected, rtol=1e-11)


@pytest.mark.parametrize("rows", [1, 256, 257, 1943, 70_001])
def test_chunks_cover_every_row_once(rows):
    values = np.pad(np.arange(1.0, rows + 1), (0, padded_length(rows) - rows))
    assert sum_in_chunks(jnp.sum, jnp.array(values)) == rows * (rows + 1) / 2


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_expansions_agree_with_automatic_differentiation(degree):
    coefficients = np.random.default_rng(0).normal(size=(3, term_count(2, degree)))

    def plain(x):
        return coefficients @ monomials(x, degree)

    def expanded(x):
        prepared = taylor.curvatures(jnp.array(coefficients), 2, degree)
        return taylor.value_at(taylor.expand(prepared, jax.lax.stop_gradient(x), degree), x)

    def derivatives(f):
        return jax.jit(lambda x: (f(x), jax.jacrev(f)(x), jax.hessian(f)(x)))(jnp.array([0.4, -2]))

    for ours, theirs in zip(derivatives(expanded), derivatives(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
