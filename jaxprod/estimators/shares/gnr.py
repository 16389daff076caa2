"""Gandhi, Navarro and Rivers (2020)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.demand.correction import demand_remarks
from jaxprod.estimators.production import ProductionEstimator
from jaxprod.estimators.requirements import require_consecutive, require_rows
from jaxprod.estimators.shares.checks import check_log_shares
from jaxprod.estimators.shares.share_regression import Integrated, ShareRegression, integrals
from jaxprod.estimators.two_stage.affine_stage import affine_stage, in_chart
from jaxprod.estimators.two_stage.base import TwoStageEstimator
from jaxprod.estimators.two_stage.law import HIGHEST_DEGREE, Law, complete_terms
from jaxprod.estimators.two_stage.pairs import Frame, Pairs
from jaxprod.estimators.two_stage.stage import Report, Stage
from jaxprod.numerics.polynomial import monomials, term_count
from jaxprod.options import check_choice, check_integer

_MOST_TERMS = 130


class _Data(NamedTuple):
    sample: Sample
    pairs: Pairs
    frame: Frame
    regression: ShareRegression
    standard: Array  # rows x inputs, standardised: free, state, flexible
    scale: Array  # inputs
    integrals: Array  # rows x terms
    features: Array  # d x rows: the constant of integration's terms, controls, industry output
    instruments: Array  # d x pairs


@dataclass(frozen=True, kw_only=True)
class GNR(TwoStageEstimator, ProductionEstimator):
    """A gross-output function of any shape, from one flexible input's first-order condition.

    The parameters are mean elasticities; `fit.elasticities()` has each row's.
    """

    flexible: str = role(
        "log of the input that is chosen freely at a given price", least=1, most=1, logs=True
    )
    log_share: str = role("log of its cost over revenue, both nominal", least=1, most=1)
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
        demand = ("demand_elasticity", "markup", self.industry_output) * bool(self.industry_output)
        return (*self.input_names(), *self.controls, *demand)

    def check(self, sample: Sample) -> None:
        require_rows(int(np.sum(sample.mask)), self._share_terms, "usable rows", "a lower degree")
        unknown = self._share_terms + self.markov_degree + self._time_dummy_count(sample)
        pairs = require_consecutive(sample, "the second stage")
        require_rows(pairs, unknown, "usable rows that follow a usable row", "a lower degree")

    def check_values(self, selection: Selection) -> None:
        check_log_shares(selection, (self.log_share,))

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return demand_remarks(facts) if self.industry_output else ()

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        data = self._arrange(sample)
        first = self._first(data, sample.firm_weights())
        left = self._left(data, first) - params @ data.features + first.noise * residual
        if self.technology == "cobb-douglas":  # as for other methods, the constant stays in it
            inputs = sample.stack("free", "state", "flexible")
            left -= self._elasticities(data, first, params)[0] @ jnp.mean(
                inputs, 0, where=sample.mask[:, None]
            )
        return left * self._markup(params)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        data = self._arrange(sample)
        first = self._first(data, sample.firm_weights())
        return self._elasticities(data, first, params) * self._markup(params)

    @property
    def _searched(self) -> Sequence[str]:
        return self.input_names()[:-1]

    @property
    def _degrees(self) -> tuple[int, int]:
        """Of the elasticity, and of the constant of integration."""
        return (0, 1) if self.technology == "cobb-douglas" else (self.degree, self.degree)

    @property
    def _share_terms(self) -> int:
        return term_count(len(self.input_names()), self._degrees[0])

    def _constant_terms(self, standard: Array, scale: Array) -> Array:
        """Scaled so that the first-order coefficients are elasticities."""
        terms = monomials(standard[:, :-1], self._degrees[1])[:, 1:]
        return terms.at[:, : len(scale) - 1].multiply(scale[:-1])

    def _arrange(self, sample: Sample) -> _Data:
        inputs, pairs = (
            sample.stack("free", "state", "flexible"),
            Pairs.build(sample, 1, self.time_effects),
        )
        usable, shifts = sample.mask[:, None], sample.stack("controls", "industry_output")
        scale = jnp.std(inputs, axis=0, where=usable)
        scale = jnp.where(scale > 0, scale, 1)
        standard = (inputs - jnp.mean(inputs, axis=0, where=usable)) / scale * usable
        features = jnp.hstack([self._constant_terms(standard, scale), shifts])
        is_free = np.arange(inputs.shape[1]) < len(self.free)
        settled = jnp.where(is_free, standard[pairs.before[0]], standard[pairs.now])
        instruments = jnp.hstack([self._constant_terms(settled, scale), shifts[pairs.now]])
        regression = ShareRegression.build(sample, standard, self._degrees[0])
        areas = integrals(standard, self._degrees[0]) * scale[-1]
        first = regression.solve(sample.mask / sample.mask.sum(), self._share_terms)
        left = sample["output"][:, 0] - first.noise - areas @ first.coefficients
        frame = Frame.build(features, self._time_dummies(sample), left, sample.mask)
        instruments = pairs.standardised(instruments.T)
        return _Data(
            sample, pairs, frame, regression, standard, scale, areas, features.T, instruments
        )

    def _first(self, data: _Data, weights: Array) -> Integrated:
        each = data.sample.row_weights(weights)
        return data.regression.solve(each / each.sum(), self._share_terms)

    def _left(self, data: _Data, first: Integrated) -> Array:
        """Output less the noise and the flexible input's part."""
        return data.sample["output"][:, 0] - first.noise - first.coefficients @ data.integrals.T

    def _elasticities(self, data: _Data, first: Integrated, coefficients: Array) -> Array:
        """Rows x inputs, of revenue."""

        def total(standard: Array) -> Array:
            constant = self._constant_terms(standard, data.scale)
            flexible = integrals(standard, self._degrees[0]) @ first.coefficients * data.scale[-1]
            return (flexible + constant @ coefficients[: constant.shape[1]]).sum()

        return jax.grad(total)(data.standard) / data.scale

    def _markup(self, coefficients: Array) -> Array:
        return 1 / (1 - coefficients[-1]) if self.industry_output else jnp.array(1.0)

    def _stage(self, data: _Data, weights: Array) -> Stage:
        pairs, first = data.pairs, self._first(data, weights)
        rows = jnp.vstack([pairs.now, pairs.before])
        features = data.features[:, rows].swapaxes(0, 1)
        affine = in_chart(data.frame, pairs, self._left(data, first)[rows], features)
        terms = complete_terms(1, self.markov_degree)
        law = Law(
            pairs.shares(weights), pairs.intercepts, data.instruments[:0], terms, self.time_effects
        )
        shifts = len(self.controls) + bool(self.industry_output)
        polynomial = len(data.features) - shifts

        def report(x: Array, _: Array) -> Report:
            coefficients, each = data.frame.chart.coefficients(x), data.sample.row_weights(weights)
            markup, rest = self._markup(coefficients), coefficients[polynomial:]
            means = each @ self._elasticities(data, first, coefficients) / each.sum() * markup
            if self.industry_output:
                rest = jnp.hstack([rest[:-1], markup / (1 - markup), markup, rest[-1]])
            return Report(jnp.append(means, rest), law.persistence(*affine.at(x)))

        flags = data.frame.identified
        by_name = dict.fromkeys(self._searched, flags[:polynomial].all())
        by_name |= dict(
            zip((*self.controls, self.industry_output), flags[polynomial:], strict=False)
        )
        stage = affine_stage(data.frame, law, affine, data.instruments, report)
        return stage._replace(identified=self._identified(by_name), status=first.status)
