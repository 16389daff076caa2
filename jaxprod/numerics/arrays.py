"""Code that is written once, for NumPy's arrays and for those that JAX traces."""

from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

Values = TypeVar("Values", bound=NDArray[np.float64])


def is_traced(*arrays: object) -> bool:
    """Whether any is JAX's, so that no shape may depend on its values."""
    return any(isinstance(each, jax.Array) for each in arrays)


def namespace(*arrays: object) -> ModuleType:
    """The functions for those arrays, which by custom are called `xp`."""
    return jnp if is_traced(*arrays) else np


def totals(number: NDArray[np.intp], values: Values, count: int) -> Values:
    """The sum of the values that have each number below `count`."""
    if is_traced(values):
        return cast(Values, jax.ops.segment_sum(values, number, count))
    return cast(Values, np.asarray(np.bincount(number, values, count), np.float64))


def or_zero(values: Values) -> Values:
    """With 0 in place of NaN."""
    xp = namespace(values)
    return cast(Values, xp.where(xp.isnan(values), 0.0, values))
