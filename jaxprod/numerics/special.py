"""Functions of each row from operations that all vectorise. XLA's own take one row at a time."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy.special import erfcx

# The normal hazard over s + _SHIFT is within 1e-14 of a polynomial in 1 / (s + _SHIFT), for s > 0.
_SHIFT, _DEGREE = 5, 26


@jax.custom_jvp
def log(x: Array) -> Array:
    """To rounding, for a positive and finite x. NaN for any other."""
    # XLA never repeats a division, so no later use of the result computes it again.
    return log_of_positive(x) / jnp.where((x > 0) & (x < jnp.inf), 1, jnp.nan)


log.defjvps(lambda change, _, x: change / x)


@jax.jit  # these long ones are then traced once
def log_of_positive(x: Array) -> Array:
    """`log` without its check or its derivative."""
    mantissa, exponent = jnp.frexp(x * np.sqrt(2).item())
    ratio = (mantissa - np.sqrt(0.5).item()) / (mantissa + np.sqrt(0.5).item())
    series = polynomial([2 / odd for odd in range(1, 21, 2)], ratio * ratio)
    return ratio * series + (exponent - 1) * np.log(2).item()


@jax.custom_jvp
def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function."""
    tail = _density(x) * _mills_ratio(jnp.abs(x))
    return jnp.where(x < 0, tail, 1 - tail)


normal_cdf.defjvps(lambda change, _, x: change * _density(x))


@jax.custom_jvp
def _inverse_mills_ratio(x: Array) -> Array:
    return jnp.where(x < 0, 1, _density(x)) / _scaled_cdf(x)


_inverse_mills_ratio.defjvps(lambda change, ratio, x: -change * ratio * (ratio + x))


@jax.custom_jvp
def log_normal_cdf(x: Array) -> Array:
    """The logarithm of `normal_cdf`, which does not underflow."""
    return log_of_positive(_scaled_cdf(x)) + jnp.where(x < 0, _log_density(x), 0)


log_normal_cdf.defjvps(lambda change, _, x: change * _inverse_mills_ratio(x))


def _scaled_cdf(x: Array) -> Array:
    """Below zero, it is divided by the density."""
    ratio = _mills_ratio(jnp.abs(x))
    return jnp.where(x < 0, ratio, 1 - _density(x) * ratio)


def _log_density(x: Array) -> Array:
    return -x * x / 2 - np.log(2 * np.pi).item() / 2


def _density(x: Array) -> Array:
    return jnp.exp(_log_density(x))


@jax.jit
def _mills_ratio(s: Array) -> Array:
    """The tail beyond s, over the density there."""
    offset, scale, coefficients = _fitted_hazard()
    at = 1 / (s + _SHIFT)
    return at / polynomial(coefficients, offset + scale * at)


@cache
def _fitted_hazard() -> tuple[float, float, list[float]]:
    def hazard(at: NDArray[np.float64]) -> NDArray[np.float64]:
        return at / (np.sqrt(np.pi / 2) * erfcx((1 / at - _SHIFT) / np.sqrt(2)))

    return interpolated(hazard, _DEGREE, (0, 1 / _SHIFT))


def polynomial(coefficients: list[float], x: Array) -> Array | float:
    """Estrin's scheme: unlike those of Horner's, its steps need not wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    square = x * x
    return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)


def interpolated(
    function: Callable[[NDArray[np.float64]], NDArray[np.float64]],
    degree: int,
    domain: tuple[float, float],
) -> tuple[float, float, list[float]]:
    """The offset and the scale that map the domain onto -1 to 1, and a `polynomial` on that."""
    fitted = Chebyshev.interpolate(function, degree, domain).convert(domain, Polynomial)
    offset, scale = map(float, fitted.mapparms())
    return offset, scale, np.real(fitted.coef).tolist()
