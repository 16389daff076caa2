"""An economy in the manner of Bond and Söderbom (2005)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.investment import Adjustment, fixed_point, interpolate, position, productivity_grid
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1
from jaxprod.errors import OptionError

_STOCK_NODES, _PRODUCTIVITY_NODES, _BURN_IN = 25, 15, 60
# Each input's cost shock is one of these, equally likely, times `cost_shock_sd`.
_SHOCKS = np.array([-1.0, 1.0])


class Policy(NamedTuple):
    """Hiring and investment rates by both shocks, both inherited log stocks and productivity."""

    labour: Array
    capital: Array
    omega: Array
    rates: tuple[Array, Array]


@dataclass(frozen=True, kw_only=True)
class BondSoderbom(Simulator):
    """All firms face the same prices, so only adjustment costs tell labour from capital.

    Both inputs are costly to adjust and productive at once, and demand is isoelastic. With
    `cost_shock_sd=0` the costs are deterministic. Otherwise a shock, independent over inputs,
    firms and time, shifts the rate of adjustment that is free of cost. `y` is log quantity, and
    `m` is output without its noise, to serve as a proxy.
    """

    labour: float = positive(0.6, high=1)
    capital: float = positive(0.4, high=1)
    rho: float = parameter(0.3, low=0, high=0.9)
    productivity_sd: float = positive(0.15)
    noise_sd: float = parameter(0.05, low=0)
    labour_adjustment_cost: float = positive(1.0)
    capital_adjustment_cost: float = positive(3.0)
    cost_shock_sd: float = parameter(0.1, low=0, high=0.5)
    demand_elasticity: float = parameter(6.0, low=1.1)
    depreciation: float = positive(0.1, high=0.5)
    discount: float = positive(0.9, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.labour + self.capital) * (1 - 1 / self.demand_elasticity) >= 1:
            raise OptionError(
                "Revenue must have decreasing returns, or a firm has no best size. "
                "Lower labour, capital or demand_elasticity."
            )

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital, "rho": self.rho}

    def solve(self) -> Policy:
        # Revenue is output**share. The wage and the price of capital are 1.
        share = 1 - 1 / self.demand_elasticity
        powers = share * jnp.array([self.labour, self.capital])
        rents = jnp.array([1, 1 - self.discount * (1 - self.depreciation)])
        steady = jnp.log(powers / rents) + powers @ jnp.log(powers / rents) / (1 - powers.sum())
        reach = 0.3 + 8 * self.cost_shock_sd + 2 * self.productivity_sd / (1 - powers.sum())
        grids = steady[:, None] + reach * jnp.linspace(-1, 1, _STOCK_NODES)
        omega, moves = productivity_grid(_PRODUCTIVITY_NODES, self.rho, self.productivity_sd)

        stocks = grids[0][:, None, None], grids[1][:, None]
        shocks = _SHOCKS.reshape(-1, 1, 1, 1, 1), _SHOCKS.reshape(-1, 1, 1, 1)
        technologies = self._adjustments(*shocks)

        def update(rates: tuple[Array, ...]) -> tuple[Array, ...]:
            chosen = [x + t.growth(r) for x, t, r in zip(stocks, technologies, rates, strict=True)]
            revenue = share * omega + powers[0] * chosen[0] + powers[1] * chosen[1]
            where = (*map(position, grids, chosen), jnp.arange(_PRODUCTIVITY_NODES))
            improved = []
            for j, (technology, wage) in enumerate(zip(technologies, (1, 0), strict=True)):
                product = powers[j] * jnp.exp(revenue - chosen[j])
                expected = technology.marginal_value(rates[j]).mean(axis=(0, 1)) @ moves.T
                worth = product - wage + self.discount * interpolate(expected, where)
                damping = (2 * product + jnp.abs(worth)) / jnp.exp(technology.growth(rates[j]))
                improved.append(technology.improve(rates[j], worth, damping))
            return tuple(improved)

        shape = (len(_SHOCKS),) * 2 + (_STOCK_NODES,) * 2 + (_PRODUCTIVITY_NODES,)
        replacement: tuple[Array, ...] = (jnp.full(shape, self.depreciation),) * 2
        hiring, investing = fixed_point(update, replacement)
        return Policy(grids[0], grids[1], omega, (hiring, investing))

    def simulate(self, key: Array, solution: Policy) -> dict[str, Array]:
        keys = jax.random.split(key, 3)
        shape = (_BURN_IN + self.periods, self.firms)
        omega = stationary_ar1(keys[0], shape, self.rho, self.productivity_sd)
        shocks = jax.random.randint(keys[1], (shape[0], 2, self.firms), 0, len(_SHOCKS))
        grids = (solution.labour, solution.capital)
        technologies = self._adjustments(0.0, 0.0)

        def advance(stocks: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            shock, omega = period
            where = (*shock, *map(position, grids, stocks), position(solution.omega, omega))
            rates = [interpolate(table, where) for table in solution.rates]
            stocks += jnp.stack([t.growth(r) for t, r in zip(technologies, rates, strict=True)])
            return stocks, stocks

        steady = jnp.array(grids).mean(axis=1, keepdims=True) + jnp.zeros(self.firms)
        labour, capital = jax.lax.scan(advance, steady, (shocks, omega))[1].swapaxes(0, 1)
        output = self.labour * labour + self.capital * capital + omega
        noise = self.noise_sd * standard_normal(keys[2], shape)
        return keep_last(self.periods, y=output + noise, l=labour, k=capital, m=output, omega=omega)

    def _adjustments(self, *shocks: np.ndarray | float) -> tuple[Adjustment, Adjustment]:
        """Labour and capital. Both wear out at one rate; only capital is bought."""
        hiring, investing = (self.depreciation + self.cost_shock_sd * shock for shock in shocks)
        return (
            Adjustment(0.0, self.labour_adjustment_cost, self.depreciation, hiring),
            Adjustment(1.0, self.capital_adjustment_cost, self.depreciation, investing),
        )
