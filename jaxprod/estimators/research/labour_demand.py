"""Productivity as a firm's demand for labour reveals it, with no first stage."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.errors import DataError, setting
from jaxprod.estimators.common.moment_estimator import MomentEstimator, Prepared
from jaxprod.estimators.common.requirements import require_consecutive, require_levels, require_rows
from jaxprod.estimators.research.equations import StackedEquations
from jaxprod.estimators.research.instruments import Research, polynomial_set
from jaxprod.estimators.research.options import ResearchOptions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.polynomial import monomials
from jaxprod.parts.equations.arranging import Arranged
from jaxprod.parts.equations.language import Data, Law, Moments, Named
from jaxprod.parts.equations.unknowns import ELASTICITY, Coefficients
from jaxprod.parts.last_stage.solving import StageSolver
from jaxprod.parts.last_stage.stage import LastStage, Point
from jaxprod.parts.last_stage.system import System
from jaxprod.parts.law_of_motion import Terms


@dataclass(frozen=True, kw_only=True)
class InvertedLabourDemand(MomentEstimator, ResearchOptions):
    """A Cobb-Douglas whose free inputs are labour and, if output is gross, materials.

    A constant elasticity of demand for the firm's output moves only the intercept. With `demand`,
    the log markup is a polynomial in those variables, measured from their means.
    """

    identification_advice: ClassVar[str] = (
        "The prices must differ between firms and persist. Look too for a variable that is "
        "constant or a combination of others."
    )
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or try a lower markov_degree."

    def check(self, sample: Sample) -> None:
        unknown = len(self._solved_names) + len(self._terms) + self._time_dummy_count(sample)
        pairs = require_consecutive(sample, "the law of motion")
        require_rows(pairs, unknown, "usable rows that follow a usable row")

    def check_values(self, selection: Selection) -> None:
        spending = np.asarray(selection.sample["research"][:, 0])
        if not (spending > 0).any():
            raise DataError(f"No row has a positive {self.research!r}. Use a model without R&D.")
        require_levels(selection, "research", [self.research])
        usable = np.asarray(selection.sample.mask)
        for place, name in enumerate(self.demand):
            count = len(np.unique(np.asarray(selection.sample["demand"])[usable, place]))
            if 1 < count <= self.demand_degree:
                raise DataError(
                    f"{name!r} takes only {count} values, too few for its powers. Use "
                    f"{setting('demand_degree', count - 1)}, and add any products as columns."
                )

    def equations(self, d: Data, b: Named) -> list[Moments]:
        """A free input's cost is a fixed multiple of the wage bill, so productivity shows twice:

        from output          omega_y = y - b x inputs = omega + noise
        from labour demand   omega   = wage bill - b x (wage bill - prices) - b x the others
        moments              E[(omega_y - g(omega a period earlier, R&D)) x instruments] = 0
        """
        settled = d.table(d.state, d.controls, d.stocks)
        others = settled @ jnp.concatenate([b.inputs[len(self.free) :], b.controls, b.stocks])
        free, wage_bill = b.inputs[: len(self.free)], d.free[:, 0] + d.prices[:, 0]
        demand = d.demand
        if self.demand:  # revenue has the markup too
            centred = d.centre(d.demand, where=_known(d.stocks)).values
            demand = monomials(centred, self.demand_degree)[:, 1:]
        from_output = d.output - d.free @ free - others
        omega = wage_bill - (wage_bill[:, None] - d.prices) @ free - others + demand @ b.markup

        research = _research(d)
        shifters = [research.performs, research.logs] if self._law_has_research else []
        law = partial(
            d.law_of_motion,
            shifters=shifters,
            lag_of=omega,
            terms=self._terms,
            by_period=self.time_effects,
        )
        results: dict[str, Any] = {
            "productivity": from_output,
            # Labour demand gives productivity up to a constant, which the mean of the noise fixes.
            "anticipated": omega + d.mean(from_output - omega),
        }
        if not self._is_polynomial:
            # The lagged wage is left out: with the others, it makes up lagged productivity.
            earlier = d.lag([d.free[:, 0], d.prices[:, 1:], settled])
            g = law(from_output)
            results |= self._of_law(g, research)
            return [Moments(g.innovation, [settled, earlier, d.instruments], **results)]

        count = len(self._solved_names) - len(self.controls) + len(self._terms)
        instruments, degree = polynomial_set(
            d, demand, research, self.markov_degree, count, 1 + self.system, self._instrument_degree
        )
        innovation = law(from_output, fit="moments").innovation
        # Least squares reports the law more precisely: all that it depends on is predetermined.
        g = law(last := omega if self.system else from_output)
        results |= self._of_law(g, research)
        results |= {"persistence": g.persistence, "statistics": {"instrument_degree": degree}}
        results["tests"] = results.get("tests", {}) | self._of_elasticities(free, b)
        if self._terms:
            parts = d.net_of([from_output - omega, g.innovation + omega - last, omega])
            variances = d.mean(parts**2)
            results["statistics"]["noise_ratio", "innovation_ratio"] = variances[:2] / variances[2]
        system = [Moments(innovation + (omega - from_output), instruments)] * self.system
        return [Moments(innovation, instruments, **results), *system]

    def _of_law(self, g: Law, research: Research) -> dict[str, Any]:
        """The keywords of `Moments` that a law of motion gives."""
        return {}

    def _of_elasticities(self, free: Array, b: Named) -> dict[str, Array]:
        """Their tests."""
        false = jnp.append(1 - free.sum(), b.inputs[len(free) :])
        tests = {"price_index": false} if self._terms else {}
        return tests | ({"constant_markup": b.markup} if self.demand else {})

    def _effect_of_research(self, g: Law, research: Research) -> Array:
        """Productivity's mean elasticity to R&D, among the firms that do some."""
        return g.mean_slope(2) / g.means[self._terms.index((0, 1, 0))] / research.spread

    def infer(self, sample: Sample, data: Prepared, solution: Array) -> Inference:
        inference = super().infer(sample, data, solution)
        if not self._is_polynomial:
            return inference
        equations, ratios = (
            self._stacked(self._last_stage(data.own, data.sampled)),
            dict(inference.statistics),
        )
        statistics = OrderedDict(
            moments=equations.moment_count(),
            instrument_degree=ratios.pop("instrument_degree").astype(int),
            clustered_weights=1 * equations.has_enough_clusters(data.sampling),
        )
        return inference._replace(statistics=statistics | ratios)

    def _last_stage(self, data: Arranged, weights: Array) -> LastStage:
        """So many moments have a formula for their variance, and a test that frees the inputs."""
        stage = super()._last_stage(data, weights)
        if not self._is_polynomial:
            return stage
        equations = self._stacked(stage)

        def tested(point: Point) -> Mapping[str, Array]:
            tests = OrderedDict(stage.reports.tested(point))
            if self._terms:
                inputs = data.values.sample.stack("free", "state")[data.pairs.now].T
                tests["restrictions"] = equations.gaps(point, data.pairs.standardised(inputs))
            for name in (name for name in ("price_index", "constant_markup") if name in tests):
                tests.move_to_end(name)
            return tests

        reports = stage.reports._replace(tested=tested)
        return stage._replace(reports=reports, variance=equations.variance)

    def _stacked(self, stage: LastStage) -> StackedEquations:
        assert isinstance(stage.equation, System)
        return StackedEquations(stage.equation, self._firms_per_moment)

    @property
    def _coefficients(self) -> Coefficients:
        return {
            "inputs": dict.fromkeys(self.input_names(), ELASTICITY),
            "controls": dict.fromkeys(self.controls),
            "stocks": dict.fromkeys(self._stock_names),
            "markup": dict.fromkeys(self._markup_names),
        }

    @property
    def _derived(self) -> dict[str, tuple[int, ...]]:
        return {"stocks": (len(self._stock_names),)}

    def _variables(self, sample: Sample) -> dict[str, Array]:
        return super()._variables(sample) | {"stocks": self._stocks(sample)}

    @property
    def _solver(self) -> StageSolver:
        # The false solution's productivity is an index of prices, which often persist more.
        return replace(super()._solver, keeps_first_step=self._is_polynomial)

    @property
    def _takes_spells(self) -> bool:
        return False  # the instruments are chosen by a count of firms

    @property
    def _checks_intervals(self) -> bool:
        # With the law's coefficients among the unknowns, that check would flag nearly every fit.
        return not self._is_polynomial

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        # Errors in measured materials alone make them fall with the residual.
        return sample["free"][:, : 1 if self._is_polynomial else None], sample["state"]

    @property
    def _stock_names(self) -> tuple[str, ...]:
        return ()

    @property
    @abstractmethod
    def _terms(self) -> Terms:
        """Those of the law of motion: in the lag, and perhaps in the two `_research` variables."""

    @property
    def _law_has_research(self) -> bool:
        return any(len(term) > 1 for term in self._terms)

    def _stocks(self, sample: Sample) -> Array:
        """Rows x `_stock_names`, NaN where there is none."""
        return sample["output"][:, :0]


def _known(table: Array) -> Array:
    return jnp.isfinite(table).all(axis=1)


def _research(d: Data) -> Research:
    spending = d.lag(d.research)
    is_pair, performs = _known(d.table(d.instruments, d.stocks, d.lag(d.stocks))), spending > 0
    logs = jnp.log(jnp.where(performs, spending, 1))
    _, mean, spread, _ = d.centre(logs, where=is_pair & performs)
    firms = d.centre(spending, where=is_pair).firms
    return Research(1.0 * performs, performs * (logs - mean) / spread, spread, firms)
