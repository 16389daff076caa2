"""Normal draws. On a CPU, `jax.random.normal` spends most of its time in a scalar logarithm."""

from functools import cache, partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import erfcinv

from jaxprod.numerics.special import interpolated, log_of_positive, polynomial

# With w = -log(1 - u**2), u / erfinv(u) is within 1e-14 of a polynomial in 1 / (w + _SHIFT).
_SHIFT, _DEGREE, _LARGEST_W = 10, 32, 36.1


@partial(jax.jit, static_argnums=1)
def standard_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """The numbers of `jax.random.normal`, to rounding."""
    above_minus_one = np.finfo(jnp.result_type(float)).epsneg - 1
    uniform = jax.random.uniform(key, (prod(shape),), minval=above_minus_one)
    return quantile(uniform).reshape(shape)


def quantile(u: Array) -> Array:
    """The normal quantile of (1 + u) / 2, from operations that all vectorise."""
    offset, scale, coefficients = _fitted()
    at = offset + scale / (_SHIFT - log_of_positive(1 - u * u))
    # XLA never repeats a division, so no later use of a draw computes it again.
    return u / polynomial(coefficients, at)


@cache
def _fitted() -> tuple[float, float, list[float]]:
    """The map onto the polynomial's interval, and its coefficients."""

    def divisor(at: NDArray[np.float64]) -> NDArray[np.float64]:
        w = 1 / at - _SHIFT
        u = np.sqrt(-np.expm1(-w))
        return u / (np.sqrt(2) * erfcinv(np.exp(-w) / (1 + u)))

    return interpolated(divisor, _DEGREE, (1 / (_SHIFT + _LARGEST_W), 1 / _SHIFT))
