"""The Monte Carlo designs of Ackerberg, Caves and Frazer (2015)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import autoregress, keep_last, stationary_ar1
from jaxprod.options import check_integer

# By design: the wage's sd, how long before the period labour is chosen, the sd of its error.
_DESIGNS = {1: (0.1, 0.5, 0.0), 2: (0.0, 0.0, 0.37), 3: (0.1, 0.5, 0.37)}
_BURN_IN, _HORIZON = 90, 100
# So many years ahead are steep at the defaults. Outside a loop, they take one pass over memory.
_FIRST_TERMS = 9
_WAGE_RHO = 0.3
_DISCOUNT = 0.95
_DEPRECIATION = 0.2
_ADJUSTMENT_SD = 0.6

_Factor = tuple[Array, Array, float]


@dataclass(frozen=True, kw_only=True)
class ACF2015(Simulator):
    """Value added `y`, labour `l`, capital `k`, and materials `m` in fixed proportion to output.

    In design 1 wages differ and labour is chosen half a period early. In design 2 labour has an
    optimisation error instead, and design 3 has both. `measurement_error` adds noise to `m`, as
    a multiple of its within-firm variance.
    """

    design: int = 1
    measurement_error: float = parameter(0.0, low=0)
    labour: float = positive(0.6, high=1)
    rho: float = parameter(0.7, low=0, high=1)
    productivity_sd: float = parameter(0.3, low=0)
    noise_sd: float = parameter(0.1, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("design", check_integer("design", self.design, 1, 3))

    @property
    def truth(self) -> dict[str, float]:
        # Investment has a closed form only under constant returns.
        return {"l": self.labour, "k": 1 - self.labour}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        wage_sd, lead, error_sd = _DESIGNS[self.design]
        keys = jax.random.split(key, 4)
        shape = (_BURN_IN + self.periods, self.firms)
        omega = stationary_ar1(keys[0], (shape[0] + 1, self.firms), self.rho, self.productivity_sd)
        wage = stationary_ar1(keys[1], shape, _WAGE_RHO, wage_sd)
        ease = jnp.exp(_ADJUSTMENT_SD * standard_normal(keys[2], (self.firms,)))
        investment = ease * self._investment(omega[1:], wage)
        stock = autoregress(jnp.zeros(self.firms), investment, 1 - _DEPRECIATION)

        kept = slice(-self.periods, None)
        capital = jnp.log(stock[:-1][kept])
        wage = wage[kept]
        before, omega = omega[:-1][kept], omega[kept]
        normal = standard_normal(keys[3], (4, self.periods, self.firms))
        # What the firm expects when it hires is drawn given both ends of the period, so the
        # burn-in needs one shock a period and not two.
        late = self._variance(lead)
        whole = self._variance(1)
        known = 1 - late / jnp.maximum(whole, 1e-300)
        expected = self.rho * before + known * (omega - self.rho * before)
        expected += jnp.sqrt(late * known) * normal[0]

        alpha, beta = self.labour, 1 - self.labour
        planned = (late / 2 + jnp.log(alpha) + expected - wage) / beta + capital
        labour = planned + error_sd * normal[1]
        materials = alpha * planned + beta * capital + omega
        error = jnp.sqrt(self.measurement_error * materials.var(axis=0).mean()) * normal[2]
        return keep_last(
            self.periods,
            y=alpha * labour + beta * capital + omega + self.noise_sd * normal[3],
            l=labour,
            k=capital,
            m=materials + error,
            i=jnp.log(investment[kept]),
            w=wage,
            omega=omega,
        )

    def _variance(self, time: float | Array) -> Array:
        """The variance of productivity's innovation over that many periods."""
        return self.productivity_sd**2 * (1 - jnp.power(self.rho, 2 * time))

    def _investment(self, omega: Array, wage: Array) -> Array:
        """The expected discounted marginal profit of capital, before the firm's own cost."""
        wage_sd, lead, error_sd = _DESIGNS[self.design]
        alpha = self.labour
        a = 1 / (1 - self.labour)
        ahead = jnp.arange(1.0, _HORIZON + 1)
        margin = alpha ** (a * alpha) * jnp.exp((alpha * error_sd) ** 2 / 2)
        margin -= alpha**a * np.exp(error_sd**2 / 2)
        late = self._variance(lead)
        spread = a**2 * (self._variance(ahead) - late)
        spread += (a * alpha * wage_sd) ** 2 * (1 - _WAGE_RHO ** (2 * ahead))
        level = (ahead - 1) * np.log(_DISCOUNT * (1 - _DEPRECIATION)) + spread / 2
        total = _sum_of_exponentials(
            level,
            (a * self.rho**ahead, omega, self.productivity_sd),
            (-a * alpha * _WAGE_RHO**ahead, wage, wage_sd),
        )
        return _DISCOUNT * margin * jnp.exp(a * late / 2) * total


def _sum_of_exponentials(level: Array, first: _Factor, second: _Factor) -> Array:
    """The sum over t of exp(level[t] + a[t] * x + b[t] * y), for factors (a, x, sd), (b, y, sd).

    The slopes die out, and once they are small the remaining terms add up to one short Taylor
    polynomial. Within eight standard deviations its error is below rounding.
    """
    a, x, x_sd = first
    b, y, y_sd = second
    steep = (8 * x_sd * jnp.abs(a) > 0.25) | (8 * y_sd * jnp.abs(b) > 1e-5)
    steep |= np.arange(len(steep)) < _FIRST_TERMS
    x_order = np.arange(13)[::-1, None]
    y_order = np.arange(3)[::-1, None]
    weights = jnp.where(steep, 0, jnp.exp(level))
    coefficients = (b**y_order / factorial(y_order) * weights) @ (a**x_order / factorial(x_order)).T
    tail = jnp.zeros_like(x)
    for row in coefficients:
        tail = tail * y + jnp.polyval(row, x)

    def add_term(t: Array | int, total: Array) -> Array:
        return total + jnp.exp(level[t] + a[t] * x + b[t] * y)

    total = tail
    for t in range(_FIRST_TERMS):
        total = add_term(t, total)
    return jax.lax.fori_loop(_FIRST_TERMS, steep.sum(), add_term, total)
