"""Doraszelski and Jaumandreu's large set of instruments: polynomials in last period's data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.polynomial import monomials, term_count
from jaxprod.parts.equations.language import Data

DEGREE = 3
# Efficient weights invert a matrix that is estimated from the firms, one observation each.
FIRMS_PER_MOMENT = 2
# With fewer, errors are too small and Hansen's test hardly ever rejects.
FIRMS_PER_QUADRATIC_MOMENT = 10


class Research(NamedTuple):
    """Last period's R&D."""

    performs: Array  # rows: 1 or 0
    logs: Array  # rows: standardised among those who perform, and else 0
    spread: Array  # of their logs
    firms: Array  # with a usable pair of rows


def polynomial_set(
    d: Data,
    demand: Array,
    research: Research,
    law_degree: int,
    unknowns: int,
    equations: int,
    most: int,
) -> tuple[Array, Array]:
    """The instruments, and the polynomial's degree: 2 if the firms are too few for the `most`.

    Terms that are cut become zeros, so that samples of any size can share a program.
    """
    performs, logs = research.performs[:, None], research.logs[:, None]
    linear = d.table(d.state, d.stocks, d.instruments, d.lag([d.free[:, 1:], d.stocks, demand]))
    # What last period's labour demand depends on.
    centred = d.centre(d.lag([d.state, d.free[:, 0], d.prices]))
    lagged = centred.values / centred.spread
    own = d.table(linear, performs * monomials(logs, max(DEGREE, law_degree)))
    polynomial = monomials(lagged, most)[:, 1:]
    quadratic = term_count(lagged.shape[1], DEGREE - 1) - 1

    # With few inputs the polynomial is too short for the law's terms in productivity and R&D.
    others, degree = own, 0
    while others.shape[1] + quadratic <= unknowns:
        degree += 1
        others = d.table(own, performs * _crossed(lagged, logs, degree))

    moments = equations * (others.shape[1] + polynomial.shape[1])
    carried = research.firms >= FIRMS_PER_MOMENT * moments
    polynomial *= carried | (np.arange(polynomial.shape[1]) < quadratic)
    instruments = d.table(d.controls, d.lag(d.controls), others, polynomial)
    return instruments, jnp.where(carried, most, DEGREE - 1)


def _crossed(lagged: Array, logs: Array, degree: int) -> Array:
    """A polynomial in log R&D and the lagged variables, less its own powers."""
    own, count = monomials(lagged, degree), lagged.shape[1]
    return jnp.hstack([logs**n * own[:, 1 : term_count(count, degree - n)] for n in range(degree)])
