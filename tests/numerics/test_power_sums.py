import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprod.numerics.index_powers import index_powers
from jaxprod.numerics.polynomial import exponents, monomials, term_count
from jaxprod.numerics.power_sums import Polynomials, as_last_variable, power_sums
from jaxprod.numerics.products import weighted_gram
from jaxprod.numerics.tiles import sum_over_tiles

pytestmark = pytest.mark.usefixtures("x64")


def test_monomials_are_complete_and_lower_degrees_come_first():
    x = np.array([2.0, -3.0, 0.5])
    assert len({tuple(term) for term in exponents(3, 5)}) == term_count(3, 5) == 56
    np.testing.assert_array_equal(exponents(3, 5)[:10], exponents(3, 2))
    np.testing.assert_allclose(monomials(jnp.array(x), 5), (x ** exponents(3, 5)).prod(axis=1))


def test_polynomials_give_the_sums_over_the_rows_and_both_derivatives():
    rng = np.random.default_rng(0)
    (w, u, s), (z, partners) = rng.normal(size=(3, 40)), rng.normal(size=(2, 40, 2))
    wanted = [(0, 2), (1, 1), (2, 0), (3, 2), (5, 0)]

    def plain(x):
        return jnp.hstack([w * (u - z @ x) ** j * s**e @ partners for j, e in wanted])

    @jax.jit
    def both(x):
        terms = monomials(jnp.column_stack([z, s]), 5)
        _, sums = power_sums(w, u[None], terms.T, 3, [(z.T, 2), (partners.T, 5)]).sorted()
        polynomials = Polynomials(wanted, 2, 5)
        slopes, bends = jax.jacfwd(plain)(x), jax.hessian(plain)(x)
        found, mix = polynomials.expand(polynomials.tables(sums), x), np.arange(10.0)
        return (*found[:2], found.curvature(mix)), (plain(x), slopes.T, bends.T @ mix)

    for ours, theirs in zip(*both(jnp.array([0.3, -1.2])), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("rows", [1, 256, 257, 1943, 70_001])
def test_tiles_cover_every_row_once(rows):
    total = sum_over_tiles(jnp.dot, jnp.arange(1.0, rows + 1), rows)
    assert total == rows * (rows + 1) / 2


def test_tiles_beyond_the_rows_are_skipped():
    assert sum_over_tiles(jnp.dot, jnp.ones(4096).at[512:].set(jnp.nan), 500) == 512


@pytest.mark.costly
@pytest.mark.parametrize("order", [1, 2])
def test_a_batch_has_the_sums_of_its_members_whether_or_not_they_share_their_rows(order):
    rng = np.random.default_rng(0)
    (w, u), z, partners = (
        rng.normal(size=(2, 3, 40)),
        rng.normal(size=(40, 2)),
        rng.normal(size=(3, 2, 40)),
    )

    def sums(w, u, partners):
        return power_sums(
            w, u[None], monomials(z, 3 * order).T, 2, [(partners, 3), (z.T, 0)], order
        ).sorted()

    for own in (True, False):
        batch = jax.vmap(sums, (0, 0, 0 if own else None))(w, u, partners if own else partners[2])
        for together, alone in zip(batch, sums(w[2], u[2], partners[2]), strict=True):
            np.testing.assert_allclose(together[2], alone, rtol=1e-11)


def test_a_variable_that_differs_between_draws_gives_the_sums_of_one_that_they_share():
    rng = np.random.default_rng(0)
    (w, u, s), z = rng.normal(size=(3, 3, 40)), rng.normal(size=(40, 2))

    def moving(w, u, s):
        return power_sums(w, jnp.stack([u, s]), monomials(z, 3).T, 2, [(z.T, 3)]).sorted()[0]

    terms = monomials(np.column_stack([z, s[2]]), 3).T
    (expected,) = power_sums(w[2], u[2:], terms, 3, [(z.T, 3)]).sorted()
    for found in (jax.jit(jax.vmap(moving))(w, u, s)[2], jax.jit(moving)(w[2], u[2], s[2])):
        np.testing.assert_allclose(found[as_last_variable(2, 3)], expected, rtol=1e-11)


@pytest.mark.parametrize("wanted", [[(1,), (2,), (4,)], [(1, 0), (0, 1), (3, 1), (2, 2), (0, 4)]])
def test_the_powers_of_a_quadratic_index_and_both_derivatives_are_those_on_the_rows(wanted):
    rng = np.random.default_rng(0)
    (w, u, s), z, partners = (
        rng.normal(size=(3, 40)),
        rng.normal(size=(40, 3)),
        rng.normal(size=(40, 2)),
    )
    mix, own = rng.normal(size=(len(wanted), 2)), np.stack([u, s])[: len(wanted[0])]

    def plain(p):
        index = u - monomials(z, 2) @ p
        return jnp.stack([w * index**j * s ** sum(e) @ partners for j, *e in wanted])

    @jax.jit
    def both(p):
        (sums,) = power_sums(w, own, monomials(z, 8).T, 3, [(partners.T, 4)], order=2).sorted()
        found = index_powers(sums, p, 3, 2, wanted)
        slopes, bend = jax.jacfwd(plain)(p), jax.hessian(lambda p: (mix * plain(p)).sum())(p)
        return (*found[:2], found.curvature(mix)), (plain(p), slopes.swapaxes(1, 2), bend)

    for ours, theirs in zip(*both(rng.normal(size=10)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize(("width", "draws"), [(1, 3), (4, 5), (5, 5), (6, 2)])
def test_a_batch_of_weights_has_each_ones_gram_matrix(width, draws):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(draws, width, 30)), rng.normal(size=(draws, 30))
    for axis, given in ((None, columns[0]), (0, columns)):
        found = jax.jit(jax.vmap(weighted_gram, (axis, 0)))(given, weights)
        expected = (given * weights[:, None]) @ given.swapaxes(-1, -2)
        np.testing.assert_allclose(found, expected, rtol=1e-11)
