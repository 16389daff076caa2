"""What a pure estimator returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.status import USABLE, Status


class Estimate(NamedTuple):
    """Parameters, and how their computation ended. Only `params` is required."""

    params: Array  # p
    status: ArrayLike = Status.CONVERGED.value
    identified: ArrayLike = True  # p or scalar: False names a coefficient in the error
    at_bound: ArrayLike = False  # p or scalar
    state: Array | None = None  # see `solution`

    @property
    def solution(self) -> Array:
        """What the model's other methods are given: `params`, unless they need a `state`."""
        return self.params if self.state is None else self.state

    def settled(self) -> "Estimate":
        """The same estimate with full shapes, and a status that owns up to any defect."""
        identified = jnp.broadcast_to(self.identified, self.params.shape)
        status = jnp.where(
            is_usable(self.status) & ~jnp.isfinite(self.params).all(),
            Status.NOT_FINITE,
            self.status,
        )
        status = jnp.where(identified.all(), status, Status.NOT_IDENTIFIED).astype(jnp.int8)
        at_bound = jnp.broadcast_to(self.at_bound, self.params.shape)
        return Estimate(self.params, status, identified, at_bound, self.state)


class Screens(NamedTuple):
    """How each of s solutions fares on the screens. NaN where a screen does not apply."""

    plausible: Array
    statistic: Array  # S; or Hansen's, with more moments than coefficients
    df: Array
    sign: Array  # the lowest z of a free input's covariance with the innovation
    spare_statistic: Array
    spare_df: Array
    left: Array  # no screen puts it behind another


class Solutions(NamedTuple):
    """Where each of s starts ended, the selection rule's choice first."""

    params: Array  # s x p
    status: Array  # s
    criterion: Array  # s
    admissible: Array  # s: every mean elasticity lies between 0 and 1
    persistence: Array  # s: the autocorrelation of productivity
    candidate: Array  # s: the selection rule could have chosen it
    distinct: Array  # s: a solution, and the first entry that reached it
    state: Array | None = None  # s x any
    screens: Screens | None = None
    # s: the criterion of GMM's first step, where that and not persistence decides between rivals
    first_step: Array | None = None
    # A pytree with an entry for each: what the search worked out, and the errors need again.
    groundwork: Any = None

    @property
    def solution(self) -> Array:
        """Each entry's `Estimate.solution`."""
        return self.params if self.state is None else self.state


def is_usable(status: ArrayLike) -> Array:
    """Whether a status code comes with numbers fit for inference."""
    return jnp.isin(jnp.asarray(status), jnp.array(USABLE))
