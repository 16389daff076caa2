"""Whether there is a fixed cost."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.inference import chi_squared
from jaxprod.numerics.linear import partial_out, wald
from jaxprod.numerics.single_index import fit_index
from jaxprod.numerics.status import Status

# The test looks for a fixed cost of these multiples of the typical cost.
_MULTIPLES = np.array([0.1, 1.0])


def no_fixed_cost(sample: Sample, terms: Array, costs: Array, prices: Array) -> Array:
    """A score test, from rows x `terms` of log cost that begin with a constant.

    `costs`, and rows x log `prices`, are relative to the last price. Without a fixed cost its shape
    is not identified, so only the variable cost is fitted. The Gamma likelihood needs only its mean
    to be right, and gives a large firm no more weight than a small one.
    """
    firms = sample.firm_weights()
    shares = sample.row_weights(firms) / sample.row_weights(firms).sum()

    def regressed(values: Array, on: Array) -> Array:
        columns = jnp.column_stack([on, values])
        return partial_out((columns.T * shares) @ columns, on.shape[1]).slopes

    costs = jnp.where(sample.mask, costs, 1)
    start = regressed(jnp.log(costs), terms)[:, 0]
    unused = 1.0 * (shares @ terms**2 == 0)
    found = fit_index(_gamma_loss, terms, costs, shares, unused, start)
    fitted = terms @ found.x

    # Cost in real terms, if the fixed cost responds to prices as the total does.
    linear = jnp.column_stack([terms[:, 0], prices])
    real = fitted - linear @ regressed(fitted, linear)[:, 0]
    added = jnp.log1p(jnp.exp(-real)[:, None] * _MULTIPLES)
    added -= terms @ regressed(added, terms)
    by_row = added * (sample.mask * (costs * jnp.exp(-fitted) - 1))[:, None]
    scores = jnp.zeros((sample.nfirms, len(_MULTIPLES))).at[sample.firm].add(by_row).T
    statistic, df = wald(scores @ firms, sample.sampling.variance(scores, firms))
    return chi_squared(statistic, df, found.status == Status.CONVERGED)


def _gamma_loss(index: Array, cost: Array) -> Array:
    return cost * jnp.exp(-index) + index
