"""The least-squares second stage of Olley-Pakes and Levinsohn-Petrin."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.estimators.base import option
from jaxprod.estimators.proxy.base import ProxyEstimator
from jaxprod.estimators.proxy.law_of_motion import Implied, Law
from jaxprod.options import check_choice


@dataclass(frozen=True, kw_only=True)
class LeastSquaresProxy(ProxyEstimator):
    """Free inputs from the first stage; the rest minimise the squares of innovation plus noise."""

    second_stage: Literal["implied", "joint"] = option(
        "implied", "fit the law of motion to implied productivity, or jointly to output"
    )

    _uses_moments: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("second_stage", self.second_stage, ("implied", "joint"))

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
