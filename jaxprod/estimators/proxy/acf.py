"""Ackerberg, Caves and Frazer (2015)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.estimators.proxy.base import ProxyEstimator
from jaxprod.estimators.proxy.law_of_motion import Implied, Law
from jaxprod.numerics.linear import solve_gram


@dataclass(frozen=True, kw_only=True)
class ACF(ProxyEstimator):
    """Every coefficient from the second stage, for a value-added production function.

    The first stage only removes noise from output. The coefficients then make productivity's
    innovation orthogonal to lagged free inputs and to current state inputs and controls.
    """

    @property
    def _uses_moments(self) -> bool:
        return True

    def _implied(self, productivity: Array, noise: Array) -> Implied:
        return Implied(productivity, productivity, ())

    def _criterion(self, law: Law) -> tuple[Partial, Array]:
        def criterion(law: Law, weighting: Array, x: Array) -> Array:
            moments = law.innovation(x, self.markov_degree).products
            return moments @ weighting @ moments

        # A root ignores the weighting. Elsewhere, this one frees the minimum from units.
        _, covariance = law.partner_moments()
        weighting, kept = solve_gram(covariance, jnp.eye(len(covariance)), jnp.array(1.0))
        return Partial(criterion, law, weighting), kept
