"""The residuals of a proxy method's second stage, at a point of its chart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.estimators.proxy.technology import Technology
from jaxprod.estimators.two_stage.law import Law
from jaxprod.numerics.solver import Chart


class Second(NamedTuple):
    """The arrays of a second stage, in productivity's unit."""

    law: Law
    chart: Chart
    unit: Array
    features: Array
    phi: Array  # (1 + lags) x pairs
    noise: Array  # pairs


def productivity_at(technology: Technology, second: Second, x: Array) -> Array:
    """(1 + lags) x pairs."""
    coefficients = second.chart.coefficients(x)
    return (
        second.phi
        - jax.vmap(technology.output, (0, None))(second.features, coefficients) / second.unit
    )


def target_of(form: str, productivity: Array, noise: Array) -> Array:
    """What the law of motion is fitted to."""
    return productivity if form in ("moments", "implied") else productivity + noise


def columns_at(technology: Technology, form: str, second: Second, x: Array) -> Array:
    """The `Stage.columns` of a form of second stage."""
    law, productivity = second.law, productivity_at(technology, second, x)
    target = target_of(form, productivity[0], second.noise)
    if form == "minimum-distance":
        return jnp.vstack([target, law.columns(law.variables(productivity[1:]))])
    innovation = law.innovation(target, productivity[1:])
    return (innovation + second.noise if form == "implied" else innovation)[None]
