"""Total cost and each input's, as nonlinear regressions: their residuals and derivatives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxprod.estimators.cost.translog import terms
from jaxprod.numerics import newton
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.least_squares import Squares
from jaxprod.numerics.solver import Chart

_LARGEST_LOG = 100


class CostPart(NamedTuple):
    """One translog, in p orthonormal terms and a last one whose coefficient is 1.

    Its unknowns are p coefficients, then the multipliers of all groups but the last, less 1.
    """

    terms: Array  # (p + 1) x rows
    shares: Array  # (p + 1) x e x rows: each equation's share of the part is linear in these
    chart: Chart  # to the coefficients on `translog.terms`, and the multipliers
    identified: Array  # p

    @staticmethod
    def build(points: Array, mask: Array, prices: int, demands: bool, groups: int) -> "CostPart":
        """The first equation is total cost. With `demands`, each input's cost follows."""
        raw = jax.vmap(lambda point: terms(point, prices))(points)
        basis = orthonormal_basis(raw[:, 1:-1], mask)
        matrix = block_diag(1.0, basis.transform).at[0, 1:].set(-basis.mean @ basis.transform)
        rotation = block_diag(matrix, 1.0).T
        white = rotation @ raw.T * mask
        shares = jnp.zeros_like(white).at[-1].set(1)[None]
        if demands:
            # By Shephard's lemma, an input's share is the slope of log cost in its log price.
            slopes = jax.vmap(jax.jacfwd(lambda point: terms(point, prices)))(points)
            shares = jnp.concatenate([shares, rotation @ slopes[..., :prices].T])
        inverse = white[:-1] @ raw[:, :-1] / mask.sum()
        others = jnp.eye(groups - 1)
        matrices = (block_diag(each, others) if groups > 1 else each for each in (matrix, inverse))
        chart = Chart(jnp.zeros(len(matrix) + groups - 1), *matrices)
        return CostPart(white, shares.swapaxes(0, 1), chart, jnp.append(True, basis.identified))

    def at(self, x: Array, contrasts: Array) -> "FittedPart":
        """The part at its unknowns `x`."""
        count = len(self.terms) - 1
        coefficients = jnp.append(x[:count], 1)
        # A row without weight may lie far out, and must not overflow.
        level = jnp.exp(jnp.minimum(coefficients @ self.terms, _LARGEST_LOG))
        multiplier = 1 + x[count:] @ contrasts
        return FittedPart(
            self, contrasts, level, multiplier, jnp.tensordot(coefficients, self.shares, 1)
        )


class FittedPart(NamedTuple):
    """A part's fit in each equation is its level times its multiplier times a share."""

    part: CostPart
    contrasts: Array
    level: Array  # rows
    multiplier: Array  # rows
    shares: Array  # e x rows

    @property
    def cost(self) -> Array:
        """This part's cost in each row."""
        return self.level * self.multiplier

    def slopes(self) -> Array:
        """Unknowns x e x rows: the fit's derivatives."""
        of_shares = self.part.shares[:-1]
        of_terms = self.cost * (self.part.terms[:-1, None] * self.shares + of_shares)
        return jnp.concatenate([of_terms, self.level * self.shares * self.contrasts[:, None]])

    def derivatives(self, pull: Array) -> tuple[Array, Array]:
        """The gradient and Hessian of the sum of the fit times e x rows `pull`."""
        own = self.part.terms[:-1]
        total = self.level * (pull * self.shares).sum(axis=0)
        # As a reduction over the middle axis, this took most of a step's time.
        through_shares = sum(each * self.part.shares[:-1, e] for e, each in enumerate(pull))
        first = total * own + self.level * through_shares
        half = own @ (self.multiplier * (first - total * own / 2)).T
        half = jnp.vstack([half, self.contrasts @ first.T])
        half = jnp.pad(half, ((0, 0), (0, len(self.contrasts))))
        return jnp.append(first @ self.multiplier, self.contrasts @ total), half + half.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """The equations. The unknowns are those of the variable cost, then any fixed cost's."""

    parts: tuple[CostPart, ...]
    costs: Array  # e x rows, of order one
    contrasts: Array  # (groups - 1) x rows: a group's indicator less the last group's
    mask: Array  # rows; if differenced, the row above each is the period before
    differenced: bool = field(metadata={"static": True})

    def split(self, x: Array) -> list[tuple[CostPart, Array]]:
        """Pair each part of the cost with its own stretch of the unknowns `x`."""
        first = len(self.parts[0].chart.centre)
        return list(zip(self.parts, (x[:first], x[first:]), strict=False))

    def fitted(self, x: Array) -> list[FittedPart]:
        """Each part of the cost, evaluated at the unknowns `x`."""
        return [part.at(own, self.contrasts) for part, own in self.split(x)]

    def change(self, values: Array, sign: int = -1) -> Array:
        """The values as the equations take them: as they are, or less those a period earlier."""
        return values + sign * jnp.roll(values, 1, axis=-1) if self.differenced else values

    def expand(self, weights: Array, x: Array) -> Squares:
        """Half the mean square around `x`, under one weight per row.

        The matrices have no derivative in the weights, which a Newton step does not need.
        """
        each = weights * self.mask / (weights @ self.mask)
        fitted = self.fitted(x)
        residuals = self.change(self.costs - sum(part.cost * part.shares for part in fitted))
        pull = residuals * each
        value = jnp.sum(pull * residuals) / 2
        if self.differenced:
            pull -= jnp.roll(pull, -1, axis=-1)
        gradients, bends = zip(*(part.derivatives(pull) for part in fitted), strict=True)

        slopes = self.change(jnp.concatenate([part.slopes() for part in fitted]))
        rooted = (slopes * jnp.sqrt(jax.lax.stop_gradient(each))).reshape(len(x), -1)
        gram = rooted @ rooted.T
        hessian = gram - jax.lax.stop_gradient(block_diag(*bends))
        return Squares(newton.Local(x, value, -jnp.concatenate(gradients), hessian), gram)
