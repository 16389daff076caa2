"""Run i has its own key, so batches, devices, shards and restarts cannot change it."""

import jax
import jax.numpy as jnp
import numpy as np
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
    # That of `jax.random.key(seed)`, which a setting of JAX could add an offset to.
    halves = jnp.asarray(seed, jnp.int64) >> np.array([32, 0])
    key = jax.random.wrap_key_data(halves.astype(jnp.uint32), impl="threefry2x32")
    return jax.random.fold_in(key, number)
