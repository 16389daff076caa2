"""Melitz's (2003) equilibrium of two like countries, where entry costs depend on productivity."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprod.compiling import cache
from jaxprod.errors import JaxprodWarning, OptionError, warn_caller
from jaxprod.options import check_number
from jaxprod.specification import Specification

_OUTCOMES = ("domestic_cutoff", "export_cutoff", "demand", "exporter_share")
_LEAST = {"gamma": 0.0, "iceberg": 1.0}
_NEWTON_STEPS = 50


@dataclass(frozen=True, kw_only=True)
class Melitz(Specification):
    """Marginal costs c are Pareto, and exporting costs `export_cost` times c to the `gamma`.

    Attributes:
        gamma: The elasticity of the cost of exporting; 0 gives the standard model.
        shape: Of the Pareto distribution.
        highest_cost: Its upper end.
        substitution: The elasticity of substitution between varieties.
        iceberg: The units shipped for one to arrive.
        fixed_cost: Of producing.
        entry_cost: Of drawing a marginal cost.
        export_cost: Of exporting, for a firm whose marginal cost is 1.
    """

    gamma: float = 0.0
    shape: float = 3.0
    highest_cost: float = 2.0
    substitution: float = 3.8
    iceberg: float = 1.3
    fixed_cost: float = 0.1
    entry_cost: float = 1.0
    export_cost: float = 0.1

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            self._store(name, check_number(name, value, _LEAST.get(name, 1e-12)))
        if not 1 < self.substitution < self.shape + 1:
            raise OptionError(
                "substitution must lie between 1 and shape + 1, or expected profit is not finite."
            )

    def solve(self) -> "pd.Series[float]":
        """The highest marginal costs that produce and export, demand, and exporters' share."""
        return pd.Series(self._solved()[0], _OUTCOMES)

    def comparative_statics(self) -> pd.DataFrame:
        """The derivative of each result of `solve`, a row, in each parameter, a column."""
        return pd.DataFrame(self._solved()[1], _OUTCOMES)[list(asdict(self))]

    def _solved(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        slopes, values = jax.device_get(cache.run(_with_slopes, None, asdict(self)))
        for broken, assumption in [
            (values[0] > self.highest_cost, "some entrants do not produce. Lower entry_cost"),
            (values[1] > values[0], "every exporter sells at home. Raise export_cost or iceberg"),
        ]:
            if broken:
                message = f"This solves the model's equations, but they assume that {assumption}."
                warn_caller(message, JaxprodWarning)
        return values, slopes


def _equilibrium(p: dict[str, Array]) -> Array:
    shape = p["shape"]
    gamma = p["gamma"]
    power = p["substitution"] - 1
    beta = shape / power
    relative = p["export_cost"] / p["fixed_cost"]
    log_openness = (1 - beta) * jnp.log(relative) - shape * jnp.log(p["iceberg"])
    delta = beta - (beta - 1) * shape / (shape + gamma)
    level = jnp.log(p["entry_cost"] * (beta - 1) / p["export_cost"]) + log_openness
    level += shape * jnp.log(p["highest_cost"])

    def free_entry(x: Array) -> Array:
        """In the log of the export cutoff it is convex and rising, so Newton's method is safe."""
        costs = jnp.logaddexp(gamma * beta * x, log_openness + jnp.log(delta) + gamma * x)
        return shape * x + costs - level

    def newton(function: Callable[[Array], Array], start: Array) -> Array:
        def step(_: int, x: Array) -> Array:
            return x - function(x) / jax.grad(function)(x)

        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)

    root = jax.lax.custom_root(free_entry, jnp.array(0.0), newton, lambda line, y: y / line(1.0))
    export = jnp.exp(root)
    domestic = export * p["iceberg"] * (relative * export**gamma) ** (1 / power)
    demand = p["fixed_cost"] * domestic**power
    return jnp.array([domestic, export, demand, (export / domestic) ** shape])


def _with_slopes(_: None, parameters: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    return jax.jacfwd(lambda each: (_equilibrium(each),) * 2, has_aux=True)(parameters)
