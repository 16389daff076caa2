"""Gandhi, Navarro and Rivers (2020)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.demand import demand_remarks, shared_shocks
from jaxprod.estimators.common.moment_estimator import MomentEstimator
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import (
    require_consecutive,
    require_log_shares,
    require_rows,
)
from jaxprod.numerics.polynomial import derivatives, exponents, monomials, term_count
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.equations.language import Data, Moments, Named
from jaxprod.parts.equations.unknowns import ELASTICITY, Coefficients, Start
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE

_MOST_TERMS = 130


@dataclass(frozen=True, kw_only=True)
class GNR(MomentEstimator, ProductionEstimator):
    """A gross-output function of any shape, from one flexible input's first-order condition.

    The parameters are mean elasticities; `fit.elasticities()` has each row's.
    """

    flexible: str = role(
        "log of the input that is chosen freely at a given price", least=1, most=1, logs=True
    )
    log_share: str = role("log of its cost over revenue, both nominal", least=1, most=1, logs=True)
    industry_output: str = role(
        "log industry output, for monopolistic competition", most=1, logs=True
    )
    technology: Literal["polynomial", "cobb-douglas"] = option(
        "polynomial", "polynomial or cobb-douglas"
    )
    degree: int = option(3, "degree of the polynomials in the inputs")
    markov_degree: int = option(3, "degree of productivity's law of motion")

    handles_time_effects: ClassVar[bool] = True
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or try a lower degree."

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("technology", self.technology, ("polynomial", "cobb-douglas"))
        self._store("degree", check_integer("degree", self.degree, 1))
        self._store(
            "markov_degree", check_integer("markov_degree", self.markov_degree, 1, HIGHEST_DEGREE)
        )
        if self.technology == "cobb-douglas" and self.degree != 3:
            raise OptionError("A Cobb-Douglas has no degree. Leave it out.")
        if not (self.free or self.state):
            raise OptionError("Name at least one input beside the flexible one, in state or free.")
        if self._share_terms > _MOST_TERMS:
            raise OptionError(
                f"degree={self.degree} gives {self._share_terms:,} terms, and the limit is "
                f"{_MOST_TERMS}. Lower the degree."
            )

    def input_names(self) -> Sequence[str]:
        return (*self.free, *self.state, self.flexible)

    def parameter_names(self) -> Sequence[str]:
        demand = (
            ("demand_elasticity", "markup", self.industry_output) if self.industry_output else ()
        )
        return (*self.input_names(), *self.controls, *demand)

    def check(self, sample: Sample) -> None:
        require_rows(int(np.sum(sample.mask)), self._share_terms, "usable rows", "a lower degree")
        unknown = self._share_terms + self.markov_degree + self._time_dummy_count(sample)
        pairs = require_consecutive(sample, "the second stage")
        require_rows(pairs, unknown, "usable rows that follow a usable row", "a lower degree")

    def check_values(self, selection: Selection) -> None:
        require_log_shares(selection, (self.log_share,))

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return demand_remarks(facts) if self.industry_output else ()

    def _sample_remarks(self, sample: Sample) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return shared_shocks(sample, self.industry_output) if self.industry_output else ()

    def equations(self, d: Data, b: Named) -> Moments:
        """With inputs x, of which the flexible one m comes last, and its revenue share s:

            share regression   log s = log(elasticity(x) E[exp(noise)]) - noise
            productivity       omega(b) = y - noise - integral of elasticity in m - C(others; b)
            moments            E[innovation in omega(b) x the terms of C, free inputs lagged] = 0

        The polynomials are in standardised inputs, and the first of `b` are elasticities.
        """
        degree, others = self._degrees
        inputs = d.centre([d.free, d.state, d.flexible])
        x, scale, count = inputs.values / inputs.spread, inputs.spread, len(self.input_names())
        residual, polynomial = d.log_polynomial(d.log_share, x, degree)
        noise = -residual
        powers = exponents(count, degree) + np.eye(count, dtype=int)[-1]
        integral = polynomial / d.mean(jnp.exp(noise)) / powers[:, -1] * scale[-1]
        own = np.pad(exponents(count - 1, others)[1:], ((0, 0), (0, 1)))
        constant = b.constant * jnp.append(scale[:-1], jnp.ones(len(own) - count + 1))
        shifts = d.table(d.controls, d.industry_output)
        left = d.output - (monomials(x, degree) * x[:, -1:]) @ integral
        left -= monomials(x[:, :-1], others)[:, 1:] @ constant + shifts @ b.shifts
        g = d.law_of_motion(left - noise, self.markov_degree, by_period=self.time_effects)
        dated = d.table(d.lag(x[:, : len(self.free)]), x[:, len(self.free) : -1])

        # Each elasticity is a polynomial too. With demand, a markup turns revenue into output.
        terms, lower = np.vstack([powers, own]).tolist(), exponents(count, others).tolist()
        slopes = np.stack([derivatives(terms, lower, each) for each in range(count)], axis=-1)
        markup = 1 / (1 - b.shifts[-1]) if self.industry_output else 1.0
        loadings = jnp.tensordot(jnp.append(integral, constant), slopes, 1) / scale
        means = d.mean(monomials(x, others)) @ loadings
        if self.technology == "cobb-douglas":  # as for other methods, the constant stays in it
            left -= loadings[0] @ inputs.mean
        report = {self.input_names(): markup * means}
        if self.industry_output:
            report["demand_elasticity", "markup"] = jnp.array([markup / (1 - markup), markup])
        return Moments(
            g.innovation,
            [monomials(dated, others)[:, 1:], shifts],
            productivity=markup * left,
            anticipated=markup * (left - noise),
            elasticities={self.input_names(): markup * monomials(x, others) @ loadings},
            report=report,
        )

    @property
    def _coefficients(self) -> Coefficients:
        inputs, shifts = self.input_names()[:-1], (*self.controls, self.industry_output)
        higher = range(len(inputs) + 1, term_count(len(inputs), self._degrees[1]))
        constant: dict[str, Start] = dict.fromkeys(inputs, ELASTICITY)
        return {
            "constant": constant | {f"constant of integration: {n}": None for n in higher},
            "shifts": dict.fromkeys(filter(None, shifts)),
        }

    @property
    def _tested_beside(self) -> Sequence[str]:
        return ()

    @property
    def _degrees(self) -> tuple[int, int]:
        """Of the elasticity, and of the constant of integration."""
        return (0, 1) if self.technology == "cobb-douglas" else (self.degree, self.degree)

    @property
    def _share_terms(self) -> int:
        return term_count(len(self.input_names()), self._degrees[0])

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        return sample.stack("free", "flexible"), sample["state"]
