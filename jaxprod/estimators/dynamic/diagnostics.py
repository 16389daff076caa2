"""The specification tests of xtabond2."""

from collections import OrderedDict
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.estimators.dynamic.equations import Equations
from jaxprod.numerics.gmm import GMM, Reweighted, Step, unrestricted
from jaxprod.numerics.inference import chi_squared, normal


def error_variance(data: Equations, weights: Array, first: Step, residual_df: bool) -> Array:
    """The errors' variance, if it is constant: from the rows whose H holds no firm effect."""
    layout = data.layout
    in_levels = layout.equations == "levels" or (layout.equations == "system" and layout.h == 1)
    rows = slice(layout.transformed_rows, None) if in_levels else slice(layout.transformed_rows)
    squares = (data.moments.residuals(first.coefficients)[:, rows] ** 2).sum(axis=1)
    doubled = not (in_levels or layout.orthogonal or layout.h == 1)
    count = weights @ data.used[:, rows].sum(axis=1)
    if residual_df:
        count -= _fitted(first)
    return weights @ squares / count / (1 + doubled)


def spare_moments(step: Step, moments: Array) -> Array:
    """The degrees of freedom: the rank of the instruments less that of the coefficients."""
    return moments.sum() - _fitted(step)


def _fitted(step: Step) -> Array:
    return jnp.round(jnp.trace(step.minimum.inverse @ step.curvature[:-1, :-1]))


def restrictions(gmm: GMM, efficient: Step) -> Array:
    """How far Hansen's statistic falls, under the same weights, if coefficients are left free."""
    free = efficient._replace(minimum=unrestricted(efficient.curvature, None))
    count = spare_moments(efficient, efficient.kept) - spare_moments(free, efficient.kept)
    return chi_squared(gmm.criterion(efficient) - gmm.criterion(free), count)


def serial_correlation(
    data: Equations, gmm: GMM, step: Step, cov: Array, orders: int
) -> "OrderedDict[str, Array]":
    """Arellano and Bond's tests, on residuals in differences unless the model is in levels."""
    tested, weights = _tested(data), gmm.weights
    residuals = tested @ jnp.append(-step.coefficients, 1)
    influence = gmm.moments.scores(step.coefficients).T @ step.loading

    def test(order: Array) -> Array:
        earlier = _earlier(residuals, order, orders)
        products = (earlier * residuals).sum(axis=1)
        slope = jnp.tensordot(earlier * weights[:, None], tested[..., :-1], 2)
        pooled = weights * gmm.sampling.for_errors.pooled(products, weights)
        variance = pooled @ products - 2 * pooled @ influence @ slope + slope @ cov @ slope
        return normal(weights @ products / jnp.sqrt(variance), (products != 0).sum() > 1)

    return _by_order(test, orders)


def classical_serial_correlation(
    data: Equations, gmm: GMM, step: Step, variance: Array, orders: int
) -> "OrderedDict[str, Array]":
    """The same after one step, if the errors are as its weights assume, with that `variance`."""
    tested, weights = _tested(data), gmm.weights
    residuals = tested @ jnp.append(-step.coefficients, 1)
    used = (tested != 0).any(axis=2)

    def test(order: Array) -> Array:
        earlier = _earlier(residuals, order, orders) * used
        products = (earlier * residuals).sum(axis=1)
        slope = jnp.tensordot(earlier * weights[:, None], tested[..., :-1], 2)
        own, with_stack = data.covariances(earlier)
        with_moments = gmm.moments.project(weights, with_stack[..., None])[:, 0]
        spread = weights @ own
        spread += slope @ step.minimum.inverse @ slope - 2 * with_moments @ step.loading @ slope
        return normal(weights @ products / jnp.sqrt(variance * spread), (products != 0).sum() > 1)

    return _by_order(test, orders)


def _tested(data: Equations) -> Array:
    """The columns whose residuals the AR tests use, as firms x periods x (k + 1)."""
    layout = data.layout
    if data.tested is not None:
        return data.tested
    return data.moments.columns[:, : layout.transformed_rows or layout.rows]


def _earlier(residuals: Array, order: Array, orders: int) -> Array:
    padded = jnp.pad(residuals, ((0, 0), (orders, 0)))
    return jax.lax.dynamic_slice_in_dim(padded, orders - order, residuals.shape[1], 1)


def _by_order(test: Callable[[Array], Array], orders: int) -> "OrderedDict[str, Array]":
    tests = jax.lax.map(test, jnp.arange(1, orders + 1))
    return OrderedDict((f"ar{order + 1}", tests[order]) for order in range(orders))


def difference_in_hansen(
    gmm: GMM, first: Step, efficient: Reweighted, suspects: Mapping[str, NDArray[np.bool_]]
) -> "OrderedDict[str, Array]":
    """For each set of suspect instruments, how far Hansen's statistic falls without it.

    Both statistics use the full model's estimate of the moments' variance, as xtabond2's do.
    """
    if not suspects:
        return OrderedDict()
    full = efficient.step

    def test(suspect: Array) -> Array:
        # An instrument that repeated a suspect one counts again.
        kept = gmm.independent(~suspect)
        step = gmm.under(efficient.spread, kept, full.coefficients)
        lost = first.kept.sum() - kept.sum()
        identified = spare_moments(step, kept) + lost == spare_moments(full, first.kept)
        available = identified & (step.minimum.estimate.status == full.minimum.estimate.status)
        return chi_squared(gmm.criterion(full) - gmm.criterion(step), lost, available)

    tests = jax.lax.map(test, jnp.array(list(suspects.values())))
    return OrderedDict((f"difference_hansen: {name}", tests[n]) for n, name in enumerate(suspects))
