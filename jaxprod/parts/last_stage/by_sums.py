"""Evaluating an `Innovation` from power sums, at a cost that does not grow with the sample."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.polynomial import monomials, term_count
from jaxprod.numerics.power_sums import Polynomials, Unsorted, as_last_variable, power_sums
from jaxprod.parts.last_stage.by_inputs import ByInputs
from jaxprod.parts.last_stage.criterion import AroundPoint, TermSums
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.partners import Partners, Tile, partner_products, sum_over_pairs
from jaxprod.parts.law_of_motion import LawOfMotion
from jaxprod.parts.productivity import LinearProductivity


class PowerSums(NamedTuple):
    """All that a solver needs of the pairs. Its variables are the lag's slopes and the shifters."""

    law: LawOfMotion
    partners: Partners
    alone: Array  # sums x 1, up to twice the law's degree
    with_partners: Array  # sums x (g + p), up to its degree
    loadings: Array | None = None  # of a `Quadratic`, whose variables are then those of the sums

    @staticmethod
    def build(innovation: Innovation) -> "PowerSums":
        """One pass over the pairs. For a batch of draws it is a few matrix products."""
        # The last shifter may go apart from the shared variables, beside the lag.
        degree, apart = innovation.law.degree, innovation.law.estimated_shifter
        order = 1
        loadings = None
        if (quadratic := innovation.lag_quadratic) is not None:
            assert isinstance(innovation.productivity, LinearProductivity)
            slopes = innovation.productivity.slopes[0], quadratic.variables
            in_inputs = LinearProductivity(innovation.productivity.centre, slopes)
            innovation = replace(innovation, productivity=in_inputs)
            order, loadings = 2, quadratic.loadings
            apart = len(innovation.all_shifters) > 0  # it is of another order than the inputs

        def sums(tile: Tile) -> tuple[Unsorted, list[Unsorted], Array]:
            # Even an empty part of what differs between draws would keep them from sharing these.
            variables = jnp.vstack([tile.lag_slopes, *tile.shifters[: -1 if apart else None]])
            own = jnp.vstack([tile.lag, tile.shifters[-1]]) if apart else tile.lag[None]
            terms = monomials(variables, 2 * order * degree, axis=0)
            one = jnp.ones((1, len(tile.lag)))

            def summed(weights: Array, *wanted: tuple[Array, int]) -> Unsorted:
                return power_sums(weights, own, terms, len(variables), wanted, order)

            shared = summed(
                tile.shares, (one, 2 * degree), (tile.shared, degree), (tile.shared_products, 0)
            )
            moving = [summed(tile.shares * m, (one, degree), (tile.shared, 0)) for m in tile.moving]
            return shared, moving, tile.among_moving

        shared, moving, among_moving = sum_over_pairs(innovation, sums)
        alone, with_shared, shared_sums = shared.sorted()
        with_moving, across = zip(*map(Unsorted.sorted, moving), strict=True)
        crossed = jnp.hstack([with_shared, *with_moving])
        products = partner_products(innovation, shared_sums[0], jnp.vstack(across), among_moving)
        if apart and loadings is None:
            assert isinstance(innovation.productivity, LinearProductivity)
            count = len(innovation.productivity.slopes[1]) + len(innovation.all_shifters) - 1
            alone = alone[as_last_variable(count, 2 * degree)]
            crossed = crossed[as_last_variable(count, degree)]
        if innovation.pairs.intercepts.absorbed is None:
            partners = Partners.build(innovation, *products)
            crossed = partners.standardise(crossed)
            return PowerSums(innovation.law, partners, alone, crossed, loadings)
        of_terms, of_partners = _with_absorbed_effects(innovation)
        partners = Partners.within_groups(innovation, of_terms[0], of_partners, products[1])
        return PowerSums(innovation.law, partners, alone, partners.joined(of_terms, crossed))

    def tabulated(self, d: int) -> "BySums | ByInputs":
        """These sums, arranged for many evaluations in d unknowns."""
        if self.loadings is not None:
            return ByInputs(self.law, self.partners, self.alone, self.with_partners, self.loadings)
        squares, terms = _plan(self.law, d)
        tables = squares.tables(self.alone), terms.tables(self.with_partners)
        return BySums(self.law, self.partners, *tables)


class BySums(NamedTuple):
    """An `Evaluation` that treats the sums as polynomials in the coefficients."""

    law: LawOfMotion
    partners: Partners
    of_squares: list[Array]
    of_terms: list[Array]

    def around(self, x: Array) -> AroundPoint:
        """The sums at `x` and their derivatives, by evaluating the polynomials."""
        squares, terms = _plan(self.law, len(x))
        square = squares.expand(self.of_squares, x)
        term = terms.expand(self.of_terms, x)
        count, places = len(self.law.terms), terms.places
        makes = self.law.products[1][..., np.argsort(squares.places)]

        def curvature(pull: TermSums) -> Array:
            through_terms = square.curvature(jnp.tensordot(pull.with_terms, makes, 2))
            return through_terms + term.curvature(pull.with_partners[np.argsort(places)].ravel())

        return AroundPoint(
            TermSums(makes @ square.value, term.value.reshape(count, -1)[places]),
            TermSums(
                jnp.inner(square.slopes, makes), term.slopes.reshape(len(x), count, -1)[:, places]
            ),
            curvature,
        )


def _with_absorbed_effects(innovation: Innovation) -> list[Array]:
    """The intercepts' sums with the monomials, in `power_sums`' order, and with the partners."""
    productivity = innovation.productivity
    degree = innovation.law.degree
    assert isinstance(productivity, LinearProductivity)
    now, lag = (each.values for each in productivity.centre)
    variables = jnp.vstack([productivity.slopes[1], innovation.all_shifters])
    terms = monomials(variables.T, degree).T
    powers = [(lag**a, terms[: term_count(len(variables), degree - a)]) for a in range(degree + 1)]
    fixed = [each for each in (productivity.slopes[0], innovation.instruments) if each is not None]
    moving = [now] if innovation.noise is None else [now, innovation.noise.values]
    partners = [(terms[0], jnp.vstack(fixed)), *((each, terms[:1]) for each in moving)]
    pairs = innovation.pairs
    sums = pairs.intercepts.coordinates([*powers, *partners], pairs.shares(innovation.weights))
    return jnp.split(sums, [sum(len(each) for _, each in powers)])


@cache
def _plan(law: LawOfMotion, d: int) -> tuple[Polynomials, Polynomials]:
    """Those of the products of two terms, and those of the terms."""
    return Polynomials(law.products[0], d, 2 * law.degree), Polynomials(law.terms, d, law.degree)
