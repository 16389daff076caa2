"""The least-squares second stage of Olley-Pakes and Levinsohn-Petrin."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.estimators.base import option
from jaxprod.estimators.proxy.base import ProxyEstimator
from jaxprod.estimators.proxy.law_of_motion import Implied, Law
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_choice

_MOST_EXPANDED_TERMS = 150


@dataclass(frozen=True, kw_only=True)
class LeastSquaresProxy(ProxyEstimator):
    """Free inputs from the first stage; the rest minimise the squares of innovation plus noise."""

    second_stage: Literal["implied", "joint", "recursive", "minimum-distance"] = option(
        "implied",
        "fit the law of motion to implied productivity, or jointly to output; or recursive, or "
        "minimum-distance",
    )

    @property
    def _uses_moments(self) -> bool:
        return False

    def _refusals(self) -> list[tuple[object, str]]:
        forms = ("implied", "joint", "recursive", "minimum-distance")
        check_choice("second_stage", self.second_stage, forms)
        distance = self.second_stage == "minimum-distance"
        expanded = self._law_variables + self.markov_lags * len(self._coefficient_names)
        return [
            *super()._refusals(),
            (
                distance and (self.law_of_motion == "local" or self.weighting == "cue"),
                "Minimum distance fits a polynomial law of motion in two steps. Leave out "
                "law_of_motion and weighting.",
            ),
            (
                distance and term_count(expanded, self.markov_degree) > _MOST_EXPANDED_TERMS,
                f"Minimum distance would start from more than {_MOST_EXPANDED_TERMS} coefficients. "
                "Lower markov_degree.",
            ),
        ]

    @property
    def _form(self) -> str:
        return self.second_stage

    def _implied(self, productivity: Array, noise: Array) -> Implied:
        if self.second_stage == "joint":
            return Implied(productivity + noise, productivity, ())
        return Implied(productivity, productivity, (noise,))

    def _criterion(self, law: Law) -> tuple[Partial, Array]:
        def criterion(law: Law, noise_square: Array, x: Array) -> Array:
            innovation = law.innovation(x, self.markov_degree)
            return innovation.square + 2 * innovation.products.sum() + noise_square

        # In the joint form the noise is inside the innovation, and both sums are empty.
        noise_products, _ = law.partner_moments()
        identified = jnp.ones(len(self.state) + len(self.controls), bool)
        return Partial(criterion, law, noise_products.sum()), identified
