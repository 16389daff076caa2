"""From a proxy estimator's options to the parts of its `ControlFunction`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.padding import Ladder, Padding, Periods
from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import IdentificationWarning, InstrumentWarning, JaxprodWarning, OptionError
from jaxprod.estimators.common.exits import check_exits
from jaxprod.estimators.common.requirements import (
    require_consecutive,
    require_few_enough_for_kernel,
    require_log_shares,
    require_rows,
)
from jaxprod.estimators.common.solver_options import check_bounds
from jaxprod.estimators.common.two_stage import STARTS_PER_ELASTICITY, Prepared, TwoStageEstimator
from jaxprod.estimators.proxy.options import MOST_SIEVE_TERMS, ProxyOptions
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.search import starting_values
from jaxprod.numerics.solver import Chart
from jaxprod.parts.control_function import ControlFunction, ControlFunctionData
from jaxprod.parts.first_stage import FirstStage
from jaxprod.parts.instrumented_stage import InstrumentedRegression
from jaxprod.parts.last_stage.evaluation import sums_are_cheaper, sums_of_inputs_serve
from jaxprod.parts.last_stage.solving import StageSolver
from jaxprod.parts.last_stage.stage import LastStage
from jaxprod.parts.law_of_motion import LawOfMotion, complete_terms
from jaxprod.parts.technology import Technology

_ONE_LAG_MISSING = "second stage: no usable row one period earlier"
# Staiger and Stock's rule of thumb for a first-stage F.
_WEAK = 10


@dataclass(frozen=True, kw_only=True)
class ProxyEstimator(TwoStageEstimator[ControlFunctionData], ProxyOptions):
    """A two-stage control-function estimator. A subclass supplies its moment condition."""

    @property
    def _method(self) -> ControlFunction:
        """The pure program, which holds no names."""
        local = self.law_of_motion == "local"
        effects = self.time_effects or bool(self._absorb)
        given = tuple(dict(self.coefficients or ()).values())
        rough = (0.0,) * (len(self._coefficient_names) - len(given)) + given
        return ControlFunction(
            FirstStage(
                self.first_stage, self.degree, self.knots, self.bandwidth, self.time_interactions
            ),
            Technology(self.technology, len(self._second_inputs), rough),
            LawOfMotion(
                complete_terms(self._law_variables, self.markov_degree),
                self.markov_lags,
                by_period=effects and (self.time_interactions or local),
                bandwidth=self.markov_bandwidth if local else None,
                estimated_shifter=self.survival,
            ),
            self._moments,
            free_inputs=len(self.free),
            separate_proxies=tuple(name not in self.flexible for name in self.proxy),
            time_effects=self.time_effects,
            survival_degree=self.survival_degree if self.survival else None,
            returns_to_scale=self.returns_to_scale,
            mean_share=self._mean_share,
            mismeasured_capital=bool(self.capital_instruments),
        )

    def roles(self) -> dict[str, tuple[str, ...]]:
        observed = (self.output, *self.input_names(), *self.proxy) if self.survival else ()
        return super().roles() | {"observed": observed}

    def optional_roles(self) -> tuple[str, ...]:
        return () if self._is_basic else ("observed", "exit", "shifters", "instruments")

    def candidates(self) -> str:
        return "pass Hansen's test" if self._has_spare_moments else "are roots"

    def check(self, sample: Sample) -> None:
        rows = int(np.sum(sample.mask))
        dummies = self._effect_count(sample)
        linear = len({*self.controls, *self.linear_conditioning})
        first = self._sieve_terms + dummies + self._early + linear
        require_rows(rows, first, "usable rows", "a lower degree")
        pairs = require_consecutive(sample, "the second stage")
        second = len(self.parameter_names()) - self._early + self.markov_degree + max(dummies, 1)
        what = "usable rows that follow a usable row"
        require_rows(pairs, second, what, "a lower markov_degree")
        if self.time_interactions:
            terms = self._sieve_terms * sample.nperiods
            if terms > MOST_SIEVE_TERMS:
                raise OptionError(
                    f"With time_interactions the first stage has {terms:,} terms, and the limit is "
                    f"{MOST_SIEVE_TERMS:,}. Lower the degree."
                )
            require_rows(rows, terms, "usable rows", "no time_interactions")
        if self.first_stage == "kernel":
            require_few_enough_for_kernel(sample)

    def check_values(self, selection: Selection) -> None:
        require_log_shares(selection, self.log_share)
        if self.survival:
            check_exits(self, selection, self.exit or None)

    def later_losses(self, sample: Sample) -> Sequence[tuple[str, int]]:
        return [(_ONE_LAG_MISSING, len(sample.firm) - len(sample.linked))]

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        if self.capital_instruments and facts["capital_first_stage_f"] < _WEAK:
            message = (
                f"capital_instruments hardly move {self.state[0]!r}: their F is "
                f"{facts['capital_first_stage_f']:.1f}, below {_WEAK}. Its elasticity and standard "
                "error may then be far off."
            )
            return [(InstrumentWarning, message), *self._flexible_remarks()]
        return self._flexible_remarks()

    def infer(
        self, sample: Sample, data: Prepared[ControlFunctionData], solution: Array
    ) -> Inference:
        inference = super().infer(sample, data, solution)
        first = data.own.first_stage
        if not isinstance(first, InstrumentedRegression):
            return inference
        return inference._replace(statistics={"capital_first_stage_f": first.strength(sample)})

    def _flexible_remarks(self) -> list[tuple[type[JaxprodWarning] | None, str]]:
        if not self._estimates_flexible:
            return []
        message = (
            "A flexible input's elasticity is identified here only by persistent differences in "
            "its price between firms, which the control function must then hold too. Without "
            "them the estimate is arbitrary. Consider log_share, or GNR."
        )
        return [(IdentificationWarning, message)]

    def prepare_draws(self, data: Prepared[ControlFunctionData]) -> Prepared[ControlFunctionData]:
        return data._replace(own=data.own.with_blocks())

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        return self._method.productivity(sample, *self._split(params), residual)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return self._method.elasticities(sample, *self._split(params))

    def _arrange(self, sample: Sample) -> ControlFunctionData:
        return self._method.prepare(sample)

    def _last_stage(self, data: ControlFunctionData, weights: Array) -> LastStage:
        stage = self._method.last_stage(data, weights)
        names = (*self.free[: self._early], *self._solved_names)
        flags = dict(zip(names, jnp.asarray(stage.identified), strict=True))
        return stage._replace(identified=self._identified(flags))

    def _conditions(
        self,
        data: Prepared[ControlFunctionData],
        weights: Array,
        solution: Array,
        move: Array,
        screening: bool,
    ) -> Conditions:
        found = super()._conditions(data, weights, solution, move, screening)
        return found._replace(spread=self._method.spread(data.own, found.point))

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        return sample.stack("free", "flexible"), sample["state"]

    def _split(self, solution: Array) -> tuple[Array, Array | None]:
        """The last stage's coefficients; and the first stage's, if a solution holds them."""
        if self._is_basic:
            return solution[self._early :], solution[: self._early]
        return solution[: len(self._solved_names)], None

    def _starts(self, chart: Chart) -> Array:
        if self.start:
            return jnp.array([self.start])
        if self._is_basic:
            return starting_values(chart, len(self._searched), 2 * STARTS_PER_ELASTICITY)
        if self.technology == "cobb-douglas":
            return super()._starts(chart)
        # Other roots can have another curvature, so further starts move every term but a control.
        remote = starting_values(chart, len(chart.centre))
        is_control = np.array([name in self._control_names for name in self._solved_names])
        remote = jnp.where(is_control, chart.centre, remote[len(remote) // 2 :])
        return jnp.vstack([chart.centre if self.coefficients else super()._starts(chart), remote])

    @property
    def _searched(self) -> Sequence[str]:
        return self._second_inputs

    @property
    def _solved_names(self) -> Sequence[str]:
        return self._coefficient_names

    @property
    def _lost_pairs(self) -> str:
        return _ONE_LAG_MISSING if self._is_basic else super()._lost_pairs

    @property
    def _solver(self) -> StageSolver:
        bounds = check_bounds(self.bounds, self._coefficient_names)
        return replace(
            super()._solver,
            keeps_state=not self._is_basic,
            continuously_updated=self.weighting == "cue",
            jaxopt=self._uses_jaxopt,
            bounds=bounds,
        )

    @property
    def _uses_jaxopt(self) -> bool:
        return self.solver == "jaxopt" or bool(self.bounds)

    @property
    def _has_moments(self) -> bool:
        return self._moments.instruments is not None

    @property
    def _has_spare_moments(self) -> bool:
        imposed = self.returns_to_scale is not None and self._has_moments
        further = self.instruments or self.capital_instruments
        return bool(further) or self._moments.minimum_distance or imposed

    @property
    def _reduces_to_sums(self) -> bool:
        if callable(self.technology) or self._has_spare_moments or self._uses_jaxopt:
            return False
        law = self._method.law
        variables = len(self._second_inputs) + len(self._control_names)
        in_sieve = (
            self.first_stage != "kernel" and not self._absorb and not self.capital_instruments
        )
        if self.technology == "translog" and in_sieve and sums_of_inputs_serve(law, variables):
            return True
        return sums_are_cheaper(law, len(self._coefficient_names))

    @property
    def _padding(self) -> Padding:
        periods = Periods.EFFECTS if self.time_interactions else Periods.ORDER
        if self.first_stage == "kernel":
            return Padding(Ladder.CLOSE, periods)
        in_tiles = self._reduces_to_sums and not self._absorb
        return Padding(Ladder.TILES if in_tiles else Ladder.ROWS, periods)
