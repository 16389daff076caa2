"""The last stage of every method with a law of motion: its residual, and its instruments.

    omega(x)      = productivity, as the coefficients at a point x imply it
    innovation(x) = omega(x) - g(omega(x) a period earlier, shifters), with g by least squares

The residual is that innovation, with or without the first stage's noise. The coefficients make it
orthogonal to the instruments or, if there are none, minimise its square.
"""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.law_of_motion import FittedLaw, LawOfMotion, LawOnRows
from jaxprod.parts.productivity import (
    Combination,
    CurvedProductivity,
    LinearProductivity,
    Quadratic,
)

# "removed": the residual is the innovation alone. "added": the noise is added to it.
# "fitted": the noise is added first, and the law of motion is fitted to the sum.
NoiseRole: TypeAlias = Literal["removed", "added", "fitted"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Innovation:
    """The statement, under one weighting of the firms. Everything is in productivity's unit."""

    law: LawOfMotion
    pairs: LaggedRows
    weights: Array  # firms
    productivity: LinearProductivity | CurvedProductivity
    instruments: Array | None  # l x pairs, of order one
    shifters: Array | None = None  # s x pairs, of order one
    noise: Combination | None = None
    noise_role: NoiseRole = field(default="removed", metadata={"static": True})
    estimated_instruments: bool = field(default=False, metadata={"static": True})

    @property
    def is_polynomial(self) -> bool:
        """Whether the law's terms are polynomials in x."""
        linear = isinstance(self.productivity, LinearProductivity)
        return linear and self.law.is_polynomial_in_one_lag

    @property
    def lag_quadratic(self) -> Quadratic | None:
        """The lag's slopes as quadratics in the inputs, if the technology is a translog."""
        linear = self.productivity
        return linear.lag_quadratic if isinstance(linear, LinearProductivity) else None

    @property
    def all_shifters(self) -> Array:
        """s x pairs, where s may be 0."""
        return jnp.zeros((0, len(self.pairs.now))) if self.shifters is None else self.shifters

    @property
    def law_on_rows(self) -> LawOnRows:
        """The law, with each pair's weight."""
        shares = self.pairs.shares(self.weights)
        return LawOnRows(self.law, shares, self.pairs.intercepts, self.all_shifters)

    def on_rows(self) -> Residuals:
        """The residual of each pair. This form is differentiable in the weights."""
        law = self.law_on_rows
        instruments = None if self.instruments is None else law.within(self.instruments)
        return Residuals(Partial(Innovation._columns, self, law), law.shares, instruments)

    def fitted_law(self, x: Array, given: Array | None = None) -> FittedLaw:
        """At a point; by least squares, unless its coefficients are given."""
        productivity = self.productivity.at(x)
        target = self._plus_noise(productivity[0], "fitted")
        return self.law_on_rows.fitted(target, productivity, given)

    def _columns(self, law: LawOnRows, x: Array) -> Array:
        productivity = self.productivity.at(x)
        target = self._plus_noise(productivity[0], "fitted")
        return self._plus_noise(law.innovation(target, productivity[1:]), "added")[None]

    def _plus_noise(self, values: Array, role: NoiseRole) -> Array:
        if self.noise is None or self.noise_role != role:
            return values
        return values + self.noise.values
