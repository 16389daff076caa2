"""The arrays that a pure estimator sees."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """A panel's usable rows in long form, sorted by firm and period. A JAX pytree.

    `sample["free"]` is the rows x k array of a role. Every value is finite. A row where `mask`
    is false only keeps the shapes fixed and must not count: `row_weights` gives it zero.
    """

    variables: dict[str, Array]  # role -> rows x k
    firm: Array  # rows: 0 .. nfirms - 1
    period: Array  # rows: 0 .. nperiods - 1
    mask: Array  # rows
    lag: Array  # rows: the same firm's row one period earlier, or -1
    linked: Array  # pairs: the rows that have a lag
    nfirms: int = field(metadata={"static": True})
    nperiods: int = field(metadata={"static": True})

    def __getitem__(self, role: str) -> Array:
        return self.variables[role]

    def stack(self, *roles: str) -> Array:
        """The columns of several roles, side by side."""
        return jnp.hstack([self.variables[role] for role in roles])

    def row_weights(self, weights: Array) -> Array:
        """Spread one weight per firm over the rows."""
        return weights[self.firm] * self.mask

    def counts(self) -> tuple[Array, Array, Array]:
        """The rows, firms and periods that the mask leaves."""
        firms = jnp.zeros(self.nfirms, bool).at[self.firm].max(self.mask)
        periods = jnp.zeros(self.nperiods, bool).at[self.period].max(self.mask)
        return self.mask.sum(), firms.sum(), periods.sum()

    def period_dummies(self) -> Array:
        """Rows x nperiods indicators."""
        return jax.nn.one_hot(self.period, self.nperiods)
