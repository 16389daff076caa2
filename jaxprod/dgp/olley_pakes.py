"""An industry in the manner of Olley and Pakes (1996)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.investment import Adjustment, fixed_point, interpolate, position, productivity_grid
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last
from jaxprod.errors import OptionError

_CAPITAL_NODES, _PRODUCTIVITY_NODES, _CAPITAL_REACH = 161, 81, 6.0
_BURN_IN, _ENTRANT_SD = 20, 0.8


class Policy(NamedTuple):
    """The solved firm's problem, on a grid of log capital by productivity."""

    capital: Array
    omega: Array
    rate: Array  # investment over capital
    surplus: Array  # the value of staying less the scrap value, in steady-state values


@dataclass(frozen=True, kw_only=True)
class OlleyPakes(Simulator):
    """Firms see productivity, exit or stay, hire labour and invest for the next period.

    A firm exits when its value is below `scrap` times the steady state's, so large firms survive
    worse draws; `scrap=0` turns exit off. `i` is log investment, missing unless it is positive,
    and `exit` is 1 in a firm's last period. Labour has an optimisation error that the firm does
    not plan for, and capital a random loss or gain that it does. During the burn-in an entrant
    replaces each firm that leaves.
    """

    labour: float = positive(0.6, high=1)
    capital: float = positive(0.3, high=1)
    rho: float = parameter(0.8, low=0, high=0.99)
    productivity_sd: float = positive(0.3)
    noise_sd: float = parameter(0.1, low=0)
    labour_error_sd: float = parameter(0.3, low=0)
    capital_shock_sd: float = parameter(0.15, low=0)
    scrap: float = parameter(1.5, low=0)
    adjustment_cost: float = positive(6.0)
    depreciation: float = positive(0.15, high=0.9)
    discount: float = positive(0.9, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.labour + self.capital >= 1:
            raise OptionError("labour + capital must be below 1, or a firm has no best size.")

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital}

    def solve(self) -> Policy:
        steady = self._steady_capital
        adjustment = self._adjustment
        grid = steady + jnp.linspace(-_CAPITAL_REACH, _CAPITAL_REACH, _CAPITAL_NODES)
        omega, moves = productivity_grid(_PRODUCTIVITY_NODES, self.rho, self.productivity_sd)
        capital = grid[:, None]
        column = jnp.arange(_PRODUCTIVITY_NODES)
        # Values are shares of the steady state's, so that one tolerance suits any units.
        unit = self._profit(steady, 0.0) - self.depreciation * jnp.exp(steady)
        unit /= 1 - self.discount
        profit = self._profit(capital, omega) / unit
        stock = jnp.exp(capital) / unit
        marginal_profit = self.capital / (1 - self.labour) * profit / stock

        shocks, chances = np.polynomial.hermite_e.hermegauss(5)
        reached = position(grid, grid + self.capital_shock_sd * shocks[:, None])[..., None]

        def expected(table: Array) -> Array:
            return jnp.average(interpolate(table @ moves.T, (reached, column)), 0, chances)

        def update(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rate, value = state
            # The share of each productivity cell that lies above the exit threshold.
            slope = jnp.maximum(jnp.asarray(jnp.gradient(value, axis=1)), 1e-12)
            stays = jnp.where(self.scrap > 0, jnp.clip(0.5 + (value - self.scrap) / slope, 0, 1), 1)
            marginal = stays * (marginal_profit + adjustment.marginal_value(rate))
            after = (position(grid, capital + adjustment.growth(rate)), column)
            worth, future = (
                self.discount * interpolate(expected(table), after)
                for table in (marginal * stock, jnp.maximum(value, self.scrap))
            )
            worth /= stock * jnp.exp(adjustment.growth(rate))
            value = profit - stock * adjustment.cost(rate) + future
            return adjustment.improve(rate, worth, 1 + jnp.abs(worth)), value

        rate, value = fixed_point(update, (jnp.full(profit.shape, self.depreciation), profit))
        return Policy(grid, omega, rate, jnp.where(self.scrap > 0, value - self.scrap, 1))

    def simulate(self, key: Array, solution: Policy) -> dict[str, Array]:
        keys = jax.random.split(key, 3)
        length = _BURN_IN + self.periods
        innovation_sd = self.productivity_sd * jnp.sqrt(1 - self.rho**2)
        shock_sd = jnp.array([self.capital_shock_sd, innovation_sd])[:, None]

        def look_up(table: Array, state: Array) -> Array:
            where = position(solution.capital, state[0]), position(solution.omega, state[1])
            return interpolate(table, where)

        def entrants(key: Array) -> Array:
            """Log capital and productivity, the latter in its upper half so that most stay."""
            size, draw = standard_normal(key, (2, self.firms))
            omega = self.productivity_sd * jnp.abs(draw)
            return jnp.stack([self._steady_capital + _ENTRANT_SD * size, omega])

        def advance(state: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            key, burning_in = step
            shock_key, entry_key = jax.random.split(key)
            rate = look_up(solution.rate, state)
            planned = jnp.stack([state[0] + self._adjustment.growth(rate), self.rho * state[1]])
            following = planned + shock_sd * standard_normal(shock_key, state.shape)
            leaves = look_up(solution.surplus, following) < 0
            following = jnp.where(leaves & burning_in, entrants(entry_key), following)
            return following, (*state, rate, leaves)

        steps = jax.random.split(keys[0], length), jnp.arange(length) < _BURN_IN
        history = jax.lax.scan(advance, entrants(keys[1]), steps)[1]
        capital, omega, rate, leaves = (values[_BURN_IN:] for values in history)
        normal = standard_normal(keys[2], (2, self.periods, self.firms))
        planned = self._labour_demand(capital, omega)
        labour = planned + self.labour_error_sd * normal[0]
        columns = {
            "y": self.labour * labour + self.capital * capital + omega + self.noise_sd * normal[1],
            "l": labour,
            "k": capital,
            "m": self.labour * planned + self.capital * capital + omega,
            "i": capital + jnp.log(jnp.where(rate > 0, rate, jnp.nan)),
            "exit": leaves,
            "omega": omega,
        }
        gone = jnp.cumsum(leaves, axis=0) > leaves
        return keep_last(
            self.periods, **{name: jnp.where(gone, jnp.nan, x) for name, x in columns.items()}
        )

    def _labour_demand(self, capital: Array, omega: Array | float) -> Array:
        return (jnp.log(self.labour) + omega + self.capital * capital) / (1 - self.labour)

    def _profit(self, capital: Array, omega: Array | float) -> Array:
        """Revenue less wages, at a wage and an output price of 1."""
        return (1 / self.labour - 1) * jnp.exp(self._labour_demand(capital, omega))

    @property
    def _adjustment(self) -> Adjustment:
        return Adjustment(1.0, self.adjustment_cost, self.depreciation, self.depreciation)

    @property
    def _steady_capital(self) -> Array:
        """Where marginal profit at average productivity equals the user cost."""
        power = self.capital / (1 - self.labour)
        user_cost = 1 / self.discount - 1
        user_cost += self.depreciation
        return jnp.log(power * self._profit(jnp.array(0.0), 0.0) / user_cost) / (1 - power)
