"""Gandhi, Navarro and Rivers (2020)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.demand import demand_remarks, shared_shocks
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import (
    require_consecutive,
    require_log_shares,
    require_rows,
)
from jaxprod.estimators.common.two_stage import TwoStageEstimator
from jaxprod.estimators.shares.share_regression import ShareFit, ShareRegression, integrals
from jaxprod.numerics.polynomial import derivatives, exponents, monomials, term_count
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.evaluation import sums_are_cheaper
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE, LawOfMotion, complete_terms
from jaxprod.parts.productivity import LinearProductivity

_MOST_TERMS = 130


class GNRData(NamedTuple):
    """The sample as this estimator arranges it, with all that no weight changes."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates
    regression: ShareRegression
    standard: Array  # rows x inputs, standardised: free, state, flexible
    scale: Array  # inputs
    integrals: Array  # rows x terms
    features: Array  # d x rows: the constant of integration's terms, controls, industry output
    instruments: Array  # d x pairs
    totals: Array  # firms x the sums of each monomial of the standardised inputs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GNRParameters:
    """From a point of the last stage to what is reported. Mean elasticities are linear in it."""

    of_flexible: Array  # inputs: their mean elasticities through the flexible input's integral
    of_constant: Array  # inputs x the constant of integration's terms
    has_markup: bool = field(metadata={"static": True})

    def __call__(self, point: Point) -> Report:
        assert point.law is not None
        polynomial, rest = jnp.split(point.coefficients, [self.of_constant.shape[1]])
        means = self.of_flexible + self.of_constant @ polynomial
        if self.has_markup:
            markup = 1 / (1 - rest[-1])
            means *= markup
            rest = jnp.hstack([rest[:-1], markup / (1 - markup), markup, rest[-1]])
        return Report(jnp.append(means, rest), point.law.persistence)


@dataclass(frozen=True, kw_only=True)
class GNR(TwoStageEstimator[GNRData], ProductionEstimator):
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
    def _control_places(self) -> tuple[int, ...]:
        first = term_count(len(self._searched), self._degrees[1]) - 1
        return tuple(range(first, first + len(self.controls)))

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

    def _arrange(self, sample: Sample) -> GNRData:
        inputs = sample.stack("free", "state", "flexible")
        pairs = LaggedRows.build(sample, 1, self.time_effects)
        usable = sample.mask[:, None]
        shifts = sample.stack("controls", "industry_output")
        scale = jnp.std(inputs, axis=0, where=usable)
        scale = jnp.where(scale > 0, scale, 1)
        standard = (inputs - jnp.mean(inputs, axis=0, where=usable)) / scale
        features = jnp.hstack([self._constant_terms(standard, scale), shifts])
        is_free = np.arange(inputs.shape[1]) < len(self.free)
        settled = jnp.where(is_free, standard[pairs.before[0]], standard[pairs.now])
        instruments = jnp.hstack([self._constant_terms(settled, scale), shifts[pairs.now]])
        regression = ShareRegression.build(sample, standard, self._degrees[0])
        areas = integrals(standard, self._degrees[0]) * scale[-1]
        first = regression.solve(sample.mask / sample.mask.sum(), self._share_terms)
        left = sample["output"][:, 0] - first.noise - areas @ first.coefficients
        coordinates = Coordinates.build(features, self._time_dummies(sample), left, sample.mask)
        instruments = pairs.standardised(instruments.T)
        terms = monomials(standard, self._degrees[1]) * usable
        totals = jax.ops.segment_sum(terms, sample.firm, sample.nfirms)
        return GNRData(
            sample,
            pairs,
            coordinates,
            regression,
            standard,
            scale,
            areas,
            features.T,
            instruments,
            totals,
        )

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        return sample.stack("free", "flexible"), sample["state"]

    def _first(self, data: GNRData, weights: Array) -> ShareFit:
        each = data.sample.row_weights(weights)
        return data.regression.solve(each / each.sum(), self._share_terms)

    def _left(self, data: GNRData, first: ShareFit) -> Array:
        """Output less the noise and the flexible input's part."""
        return data.sample["output"][:, 0] - first.noise - first.coefficients @ data.integrals.T

    def _elasticities(self, data: GNRData, first: ShareFit, coefficients: Array) -> Array:
        """The elasticities of revenue, as rows x inputs."""

        def total(standard: Array) -> Array:
            constant = self._constant_terms(standard, data.scale)
            flexible = integrals(standard, self._degrees[0]) @ first.coefficients * data.scale[-1]
            return (flexible + constant @ coefficients[: constant.shape[1]]).sum()

        return jax.grad(total)(data.standard) / data.scale

    def _markup(self, coefficients: Array) -> Array:
        return 1 / (1 - coefficients[-1]) if self.industry_output else jnp.array(1.0)

    @property
    def _law(self) -> LawOfMotion:
        return LawOfMotion(complete_terms(1, self.markov_degree), by_period=self.time_effects)

    @property
    def _reduces_to_sums(self) -> bool:
        polynomial = term_count(len(self._searched), self._degrees[1]) - 1
        unknowns = polynomial + len(self.controls) + bool(self.industry_output)
        return sums_are_cheaper(self._law, unknowns)

    def _last_stage(self, data: GNRData, weights: Array) -> LastStage:
        pairs = data.pairs
        coordinates = data.coordinates
        first = self._first(data, weights)
        left = self._left(data, first)[pairs.rows]
        features = data.features[:, pairs.rows].swapaxes(0, 1)
        productivity = LinearProductivity.build(coordinates, pairs, left, features)
        innovation = Innovation(self._law, pairs, weights, productivity, data.instruments)

        polynomial = len(data.features) - len(self.controls) - bool(self.industry_output)
        flags = dict.fromkeys(self._searched, coordinates.identified[:polynomial].all())
        shifts = (*self.controls, self.industry_output)
        flags |= dict(zip(shifts, coordinates.identified[polynomial:], strict=False))
        report = self._parameters(data, first, weights)
        return LastStage(
            innovation, coordinates, pairs.mask.sum(), report, self._identified(flags), first.status
        )

    def _parameters(self, data: GNRData, first: ShareFit, weights: Array) -> GNRParameters:
        """The means of `_elasticities`, from the means of the inputs' monomials."""
        count = len(data.scale)
        sums = weights @ data.totals
        known = exponents(count, self._degrees[1]).tolist()

        def mean_slopes(terms: np.ndarray) -> Array:
            slopes = np.stack([derivatives(terms.tolist(), known, each) for each in range(count)])
            return jnp.dot(slopes, sums) / sums[0] / data.scale[:, None]

        integrated = exponents(count, self._degrees[0]) + np.eye(count, dtype=int)[-1]
        of_flexible = mean_slopes(integrated) @ (first.coefficients / integrated[:, -1])
        constant = np.pad(exponents(count - 1, self._degrees[1])[1:], ((0, 0), (0, 1)))
        of_constant = mean_slopes(constant).at[:, : count - 1].multiply(data.scale[:-1])
        return GNRParameters(of_flexible * data.scale[-1], of_constant, bool(self.industry_output))
