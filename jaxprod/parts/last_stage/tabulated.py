"""Where the moments settle a polynomial law too, they are polynomials in x: form those once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import factorial, prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.polynomial import exponents, monomials, term_count
from jaxprod.parts.law_of_motion import LawOfMotion, LawOnRows
from jaxprod.parts.productivity import LinearProductivity

# Each monomial is held for every pair, several times over.
_MOST_MONOMIALS = 300


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tabulated:
    """The mean products of l instruments with productivity, and with each of the law's q terms."""

    table: Array  # (1 + q) x l x the monomials of x
    degree: int = field(metadata={"static": True})

    @staticmethod
    def build(
        equations: Sequence[tuple[Array, LinearProductivity, list[Array]]],
        law: LawOfMotion | None,
        unknowns: int,
    ) -> "Tabulated":
        """From each one's weighted instruments, its residual, and its `term_polynomials`."""
        count, tables = term_count(unknowns, _degree(law)), []
        for instruments, residual, terms in equations:
            blocks = [jnp.vstack([residual.centre[0].values, -residual.slopes[0]]), *terms]
            sums = jnp.inner(instruments, jnp.vstack(blocks))
            pieces = jnp.split(sums, np.cumsum([len(block) for block in blocks])[:-1], axis=1)
            tables.append(
                jnp.stack([jnp.pad(e, ((0, 0), (0, count - e.shape[1]))) for e in pieces])
            )
        return Tabulated(jnp.concatenate(tables, axis=1), _degree(law))

    def at(self, x: Array) -> Array:
        """The products of the residual's columns with the instruments at `x`, as (1 + q) x l."""
        return self.table @ monomials(x, self.degree)


def fits_a_table(law: LawOfMotion | None, unknowns: int) -> bool:
    """Whether one would pay."""
    has_one_lag = law is None or law.lags == 1
    return has_one_lag and unknowns > 0 and term_count(unknowns, _degree(law)) <= _MOST_MONOMIALS


def term_polynomials(law: LawOnRows, productivity: LinearProductivity) -> list[Array]:
    """For each of the law's terms, its coefficients as monomials of x by pairs."""
    lag, slopes = productivity.centre[1].values, productivity.slopes[1]
    centred = law.variables(jnp.vstack([lag, -slopes]))[: 1 + len(slopes)]
    powers = [_expanded(centred, power) for power in range(_degree(law.form) + 1)]
    return [
        powers[power] * prod(row**e for row, e in zip(law.shifters, others, strict=False) if e)
        for power, *others in law.form.terms
    ]


def _degree(law: LawOfMotion | None) -> int:
    return max([1, *(term[0] for term in (law.terms if law else ()))])


def _expanded(index: Array, power: int) -> Array:
    """Monomials x pairs: the coefficients of (index[0] + x @ index[1:]) ** power."""
    terms = exponents(len(index), power)[-term_count(len(index) - 1, power) :]
    ways = [factorial(power) // prod(map(factorial, term)) for term in terms.tolist()]
    return jnp.array(ways)[:, None] * monomials(index.T, power).T[-len(terms) :]
