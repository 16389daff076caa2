"""Evaluating a translog's `Innovation` from power sums of the lagged inputs themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.index_powers import index_powers
from jaxprod.numerics.polynomial import term_count
from jaxprod.parts.last_stage.criterion import AroundPoint, TermSums
from jaxprod.parts.last_stage.partners import Partners
from jaxprod.parts.law_of_motion import LawOfMotion


class ByInputs(NamedTuple):
    """An `Evaluation`, for a law in one lag and at most one shifter. See `Quadratic`."""

    law: LawOfMotion
    partners: Partners
    alone: Array
    with_partners: Array
    loadings: Array  # d x monomials

    def around(self, x: Array) -> AroundPoint:
        """Multiply in lagged productivity, one power at a time."""
        loadings, (products, makes) = self.loadings, self.law.products
        inputs = next(k for k in range(1, len(x) + 1) if term_count(k, 2) == loadings.shape[1])
        squares = index_powers(self.alone, x @ loadings, inputs, 2, products)
        terms = index_powers(self.with_partners, x @ loadings, inputs, 2, self.law.terms)

        def curvature(pull: TermSums) -> Array:
            bend = squares.curvature(jnp.tensordot(pull.with_terms, makes, 2)[:, None])
            bend += terms.curvature(pull.with_partners)
            return loadings @ bend @ loadings.T

        return AroundPoint(
            TermSums(makes @ squares.value[:, 0], terms.value),
            TermSums(
                jnp.inner(jnp.inner(loadings, squares.slopes[..., 0]), makes),
                jnp.tensordot(loadings, terms.slopes, (1, 1)),
            ),
            curvature,
        )
