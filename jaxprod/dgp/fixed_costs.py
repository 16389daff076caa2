"""Three inputs, a fixed cost and a variable one."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1

_VARIABLE_SHARES = np.array([0.2, 0.3, 0.5])
_FIXED_SHARES = np.array([0.5, 0.3, 0.2])
_CURVATURE = 0.03 * (3 * np.eye(3) - 1)


@dataclass(frozen=True, kw_only=True)
class FixedCosts(Simulator):
    """Log output `y`, log prices `w1` to `w3`, their costs `c1` to `c3`, and `revenue`.

    The variable cost is a translog with the elasticity `cost_elasticity` in output, and the fixed
    cost a Cobb-Douglas. Each row multiplies both by draws with a mean of 1, whose logs have the
    given standard deviations and correlation. `fixed_share` holds where all logs are at their
    mean, and `markup` in every row. The variable cost of firms in group `a` is `group_gap` above
    the mean, and that of firms in `b` as far below.
    """

    firms: int = 500
    fixed_share: float = parameter(0.35, low=0, high=1)
    cost_elasticity: float = positive(1.1)
    markup: float = positive(1.5)
    variable_trend: float = parameter(-0.01)
    fixed_trend: float = parameter(0.02)
    output_sd: float = positive(1.2)
    price_sd: float = positive(0.3)
    variable_sd: float = parameter(0.05, low=0)
    fixed_sd: float = parameter(0.15, low=0)
    correlation: float = parameter(-0.5, low=-1, high=1)
    group_gap: float = parameter(0.0, low=0, high=1)

    @property
    def truth(self) -> dict[str, float]:
        share = self.fixed_share
        both = self.correlation * self.variable_sd * self.fixed_sd
        return {
            "returns_to_scale": 1 / ((1 - share) * self.cost_elasticity),
            "markup": self.markup,
            "fixed_share": share,
            "technical_change": share * self.fixed_trend + (1 - share) * self.variable_trend,
            "variance: variable": np.expm1(self.variable_sd**2),
            "covariance": np.expm1(both),
            "variance: fixed": np.expm1(self.fixed_sd**2),
            "variable multiplier: a": 1 + self.group_gap,
        }

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 5)
        shape = (self.periods, self.firms)
        output = stationary_ar1(keys[0], shape, 0.8, self.output_sd)
        prices = jnp.stack([stationary_ar1(k, shape, 0.6, self.price_sd) for k in keys[1:4]], -1)
        time = jnp.arange(self.periods)[:, None] - (self.periods - 1) / 2
        in_a = jnp.broadcast_to(jnp.arange(self.firms) % 2, shape)

        first, other = standard_normal(keys[4], (2, *shape))
        second = self.correlation * first + jnp.sqrt(1 - self.correlation**2) * other
        variable = (
            (1 - self.fixed_share)
            * (1 + self.group_gap * (2 * in_a - 1))
            * jnp.exp(
                ((_VARIABLE_SHARES + prices @ _CURVATURE / 2) * prices).sum(axis=-1)
                + self.cost_elasticity * output
                + self.variable_trend * time
                + self.variable_sd * (first - self.variable_sd / 2)
            )
        )
        fixed = self.fixed_share * jnp.exp(
            prices @ _FIXED_SHARES
            + self.fixed_trend * time
            + self.fixed_sd * (second - self.fixed_sd / 2)
        )
        shares = _VARIABLE_SHARES + prices @ _CURVATURE
        costs = variable[..., None] * shares + fixed[..., None] * _FIXED_SHARES
        return keep_last(
            self.periods,
            y=output,
            **{f"w{n + 1}": prices[..., n] for n in range(3)},
            **{f"c{n + 1}": costs[..., n] for n in range(3)},
            revenue=self.markup * self.cost_elasticity * variable,
            a=1.0 * in_a,
            b=1.0 - in_a,
        )
