"""What a pure estimator says about its own precision."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.linear import wald
from jaxprod.numerics.sampling import UNWEIGHTED, Sampling

Extra = TypeVar("Extra")


class Inference(NamedTuple):
    """An estimate, its covariance and its tests. Only the first three fields are required.

    Use an `OrderedDict` where order matters: a plain dict comes back from `jit` sorted.
    """

    estimate: Estimate
    influence: Array  # firms x p
    cov: Array  # p x p
    tests: Mapping[str, Array] = {}  # each made by `normal`, `chi_squared` or `f_ratio`
    statistics: Mapping[str, Array] = {}  # scalars to report; counts have an integer type
    arrays: Mapping[str, Array] = {}  # whatever a method's own kind of `Fit` presents
    counts: Array | None = None  # the rows and firms used, if fewer than the sample's
    unrestricted: "Inference | None" = None  # the regression that this estimate restricts


def clustered(
    estimate: Callable[[Array], Estimate],
    weights: Array,
    factor: ArrayLike = 1.0,
    sampling: Sampling = UNWEIGHTED,
) -> Inference:
    """Differentiate an estimate in the firms' weights, for its clustered covariance."""
    return clustered_with_tests(lambda w: (estimate(w), {}, None), weights, factor, sampling)[0]


def clustered_with_tests(
    estimate: Callable[[Array], tuple[Estimate, Mapping[str, Array], Extra]],
    weights: Array,
    factor: ArrayLike,
    sampling: Sampling,
) -> tuple[Inference, Extra]:
    """`clustered`, with a Wald test that each named set of numbers is zero."""

    def outputs(weights: Array) -> tuple[Array, tuple[Estimate, Mapping[str, Array], Extra]]:
        result, tested, extra = estimate(weights)
        values = jnp.hstack([result.params, *tested.values()])
        return values, (result.settled(), OrderedDict(tested), extra)

    derivative, (result, tested, extra) = jax.jacrev(outputs, has_aux=True)(weights)
    cov = sampling.variance(derivative, weights) * factor
    count = len(result.params)
    tests, first = OrderedDict(), count
    for name, values in tested.items():
        own = slice(first, first := first + len(values))
        tests[name] = chi_squared(*wald(values, cov[own, own]))
    return Inference(result, derivative[:count].T, cov[:count, :count], tests), extra


def normal(statistic: ArrayLike, available: ArrayLike = True) -> Array:
    """A two-sided z test."""
    return _test(statistic, jnp.nan, jnp.nan, available)


def chi_squared(statistic: ArrayLike, df: ArrayLike, available: ArrayLike = True) -> Array:
    """A chi-squared test. Without a degree of freedom it is unavailable."""
    return _test(statistic, jnp.maximum(df, 0), jnp.nan, jnp.greater(df, 0) & available)


def f_ratio(
    statistic: ArrayLike, df: ArrayLike, residual_df: ArrayLike, available: ArrayLike = True
) -> Array:
    """An F test."""
    enough = jnp.greater(df, 0) & jnp.greater(residual_df, 0)
    return _test(statistic, df, residual_df, enough & available)


def _test(statistic: ArrayLike, df: ArrayLike, below: ArrayLike, available: ArrayLike) -> Array:
    # The host works out p-values: their special functions are slow to compile.
    return jnp.array([jnp.where(available, statistic, jnp.nan), df, below], float)
