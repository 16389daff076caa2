"""Firms with power over both their price and their wage."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1


@dataclass(frozen=True, kw_only=True)
class Monopsony(Simulator):
    """Each firm maximises profit, given demand and a supply of labour of constant elasticities.

    Its price is `markup` times marginal cost, and labour's marginal revenue product is `markdown`
    times its wage. The excess of each over 1 is lognormal. `y` is a quantity, capital `k` is given,
    and `w` and `p` shift the prices of labour and materials, so they are instruments. `revenue`,
    `wage_bill` and `materials` are levels.
    """

    labour: float = positive(0.3, high=0.5)
    materials: float = positive(0.5, high=0.6)
    capital: float = positive(0.2)
    mean_markup: float = parameter(1.3, low=1.1)
    mean_markdown: float = parameter(1.5, low=1)
    markup_sd: float = parameter(0.2, low=0)
    markdown_sd: float = parameter(0.4, low=0)
    productivity_sd: float = positive(0.2)
    noise_sd: float = parameter(0.1, low=0)

    @property
    def truth(self) -> dict[str, float]:
        elasticities = {"l": self.labour, "m": self.materials, "k": self.capital}
        return elasticities | {"markup": self.mean_markup, "markdown": self.mean_markdown}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 7)
        shape = (self.periods, self.firms)

        def wedge(key: Array, mean: float, sd: float) -> Array:
            return 1 + (mean - 1) * jnp.exp(stationary_ar1(key, shape, 0.7, sd) - sd**2 / 2)

        markup = wedge(keys[0], self.mean_markup, self.markup_sd)
        markdown = wedge(keys[1], self.mean_markdown, self.markdown_sd)
        omega = stationary_ar1(keys[2], shape, 0.8, self.productivity_sd)
        capital = stationary_ar1(keys[3], shape, 0.9, 0.6)
        supply, price = (stationary_ar1(each, shape, 0.5, 0.3) for each in keys[4:6])
        # Log expenditure on each input is log revenue plus these. The log wage is
        # supply + (markdown - 1) x labour, and log revenue is planned output over the markup.
        of_labour = jnp.log(self.labour / (markup * markdown))
        of_materials = jnp.log(self.materials / markup)
        shift = self.labour * (of_labour - supply) / markdown + self.materials * (
            of_materials - price
        )
        revenue = (shift + self.capital * capital + omega) / (
            markup - self.labour / markdown - self.materials
        )
        noise = self.noise_sd * standard_normal(keys[6], shape)
        return keep_last(
            self.periods,
            y=markup * revenue + noise,
            l=(revenue + of_labour - supply) / markdown,
            m=revenue + of_materials - price,
            k=capital,
            omega=omega,
            w=supply,
            p=price,
            revenue=jnp.exp(revenue + noise),
            wage_bill=jnp.exp(revenue + of_labour),
            materials=jnp.exp(revenue + of_materials),
            markup=markup,
            markdown=markdown,
        )
