"""Firms that learn how productive they are."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, autoregress, stationary_ar1
from jaxprod.numerics import kalman

# Firms are born from this many periods before the first, so that some are no entrants.
_LEAD = 1


@dataclass(frozen=True, kw_only=True)
class Learning(Simulator):
    """Productivity `omega` is a permanent effect plus an AR(1) that starts at `entry_gap`.

    A firm sees only its output. Inputs follow its `belief`, the Kalman filter's forecast of omega,
    and it leaves for good once that falls below `exit_belief`. Births are spread over all but the
    last three periods. Log R&D `r` follows the belief too, and adds `research_effect` times
    itself to the next period's AR(1).
    """

    labour: float = positive(0.6)
    capital: float = positive(0.3)
    entry_gap: float = parameter(-0.2)
    rho: float = parameter(0.6, low=0, high=1)
    shock_sd: float = positive(0.2)
    entry_sd: float = positive(0.35)
    permanent_sd: float = parameter(0.3, low=0)
    noise_sd: float = positive(0.15)
    exit_belief: float = parameter(-0.7)
    research_effect: float = parameter(0.0, low=0, high=0.2)

    @property
    def truth(self) -> dict[str, float]:
        names = ("entry_gap", "rho", "shock_sd", "entry_sd", "permanent_sd", "noise_sd")
        truth = {"l": self.labour, "k": self.capital} | {n: getattr(self, n) for n in names}
        return truth | {"effect: r": self.research_effect}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 6)
        shape = (self.periods + _LEAD, self.firms)
        normal = standard_normal(keys[0], shape)
        shocks = (self.shock_sd * normal).at[0].set(self.entry_gap + self.entry_sd * normal[0])
        omega = autoregress(0 * normal[0], shocks, self.rho)
        omega += self.permanent_sd * standard_normal(keys[1], (self.firms,))
        signal = omega + self.noise_sd * standard_normal(keys[2], shape)

        ar1 = self.rho, self.shock_sd**2, self.entry_gap, self.entry_sd**2
        states = jnp.array([ar1, (1, 0, 0, self.permanent_sd**2)]).T
        process = kalman.StateSpace(*states, noise_variance=jnp.array(self.noise_sd**2))  # type: ignore[misc]
        belief = kalman.forecast(process, signal)[0]
        drift, research = self._research(jax.random.fold_in(key, 6), belief)
        omega = omega + drift
        signal = signal + drift
        belief = belief + drift
        labour = 1.5 * belief + stationary_ar1(keys[3], shape, 0.5, 0.3)
        capital = accumulate(keys[4], belief, 0.7, 0.6)
        active = jnp.cumprod(belief > self.exit_belief, axis=0) > 0

        born = jax.random.randint(keys[5], (self.firms, 1), -_LEAD, max(self.periods - 3, 1))
        age = jnp.arange(self.periods) - born
        output = self.labour * labour + self.capital * capital + signal
        columns = {"y": output, "l": labour, "k": capital, "omega": omega, "belief": belief}

        def dated(values: Array) -> Array:
            by_age = jnp.where(active, values, jnp.nan).T
            return jnp.where(age >= 0, jnp.take_along_axis(by_age, age.clip(0), axis=1), jnp.nan)

        return {name: dated(values) for name, values in (columns | {"r": research}).items()}

    def _research(self, key: Array, belief: Array) -> tuple[Array, Array]:
        """What R&D has added to productivity, and log R&D; from the beliefs without it."""

        def advance(drift: Array, wish: Array) -> tuple[Array, tuple[Array, Array]]:
            research = wish + drift
            return self.rho * drift + self.research_effect * research, (drift, research)

        wishes = 0.5 + belief + standard_normal(key, belief.shape)
        return jax.lax.scan(advance, 0 * belief[0], wishes)[1]
