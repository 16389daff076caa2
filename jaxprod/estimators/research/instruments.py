"""Doraszelski and Jaumandreu's large set of instruments: polynomials in last period's data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.polynomial import monomials, term_count
from jaxprod.parts.lagged_rows import LaggedRows

DEGREE = 3
# Efficient weights invert a matrix that is estimated from the firms, one observation each.
FIRMS_PER_MOMENT = 2
# With fewer, errors are too small and Hansen's test hardly ever rejects.
FIRMS_PER_QUADRATIC_MOMENT = 10


class PolynomialSet(NamedTuple):
    """What the instruments are made of. Each array is variables x pairs."""

    linear: Array  # those that enter as they are, the controls aside
    controls: Array
    lagged: Array  # what last period's labour demand depends on, standardised
    research: Array  # 2 x pairs: whether there was R&D, and its standardised logarithm

    def build(
        self, pairs: LaggedRows, law_degree: int, unknowns: int, equations: int, most: int
    ) -> tuple[Array, Array]:
        """The instruments, and the polynomial's degree: 2 if the firms are too few for the `most`.

        Terms that are cut become zeros, so that samples of any size can share a program.
        """
        performs, logs = self.research
        powers = performs * monomials(logs[:, None], max(DEGREE, law_degree)).T
        polynomial = monomials(self.lagged.T, most).T[1:]
        quadratic = term_count(len(self.lagged), DEGREE - 1) - 1

        # With few inputs the polynomial is too short for the law's terms in productivity and R&D.
        crossed, degree = powers[:0], 0
        while len(self.linear) + len(powers) + quadratic + len(crossed) <= unknowns:
            degree += 1
            crossed = _crossed(self.lagged, performs, logs, degree)

        others = jnp.vstack([self.linear, powers, crossed])
        moments = equations * (len(others) + len(polynomial))
        carried = jnp.count_nonzero(pairs.per_firm) >= FIRMS_PER_MOMENT * moments
        polynomial = polynomial.at[quadratic:].multiply(carried)
        instruments = pairs.standardised(jnp.vstack([self.controls, others, polynomial]))
        return instruments, jnp.where(carried, most, DEGREE - 1)


def _crossed(lagged: Array, performs: Array, logs: Array, degree: int) -> Array:
    """For firms with R&D, a polynomial in its log and the lagged variables, less its own powers."""
    own = monomials(lagged.T, degree).T
    return performs * jnp.vstack(
        [logs**power * own[1 : term_count(len(lagged), degree - power)] for power in range(degree)]
    )
