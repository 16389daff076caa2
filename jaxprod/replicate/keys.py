"""Run i has its own key, so batches, devices, shards and restarts cannot change it."""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxprod.options import check_integer

# A run's number enters its key as 32 bits.
MOST_RUNS = 2**32


def check_seed(seed: object) -> int:
    """Refuse a seed that a key cannot hold."""
    return check_integer("seed", seed, 0, 2**63 - 1)


def run_key(seed: ArrayLike, number: ArrayLike) -> Array:
    """The key of one draw or replication."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)
