"""Putting a proxy estimator together from its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import IdentificationWarning, JaxprodWarning, OptionError
from jaxprod.estimators.proxy.arrangement import Arranged, ArrangedProxy, First
from jaxprod.estimators.proxy.control_function import require_few_enough_for_kernel
from jaxprod.estimators.proxy.plain import MOST_SIEVE_TERMS
from jaxprod.estimators.proxy.second_stage import Second, columns_at, productivity_at, target_of
from jaxprod.estimators.proxy.survival import check_exits
from jaxprod.estimators.requirements import require_rows
from jaxprod.estimators.shares.checks import check_log_shares
from jaxprod.estimators.two_stage.affine_stage import in_chart
from jaxprod.estimators.two_stage.base import TwoStageEstimator
from jaxprod.estimators.two_stage.expansion import Expansion
from jaxprod.estimators.two_stage.law import Law
from jaxprod.estimators.two_stage.stage import Report, Stage
from jaxprod.numerics.polynomial import monomials
from jaxprod.numerics.search import starting_values
from jaxprod.numerics.solver import Solver
from jaxprod.numerics.status import Status


@dataclass(frozen=True, kw_only=True)
class ProxyEstimator(TwoStageEstimator, ArrangedProxy):
    """A two-stage control-function estimator. With no further parts, `PlainProxy` solves it."""

    @property
    def _form(self) -> str:
        """How the second stage treats the first stage's noise: see `second_stage`."""
        return "moments"

    @property
    def _on_rows(self) -> bool:
        return self._has_parts or self._form in ("recursive", "minimum-distance")

    @property
    def _searched(self) -> Sequence[str]:
        return self._second_inputs

    @property
    def _solved_names(self) -> Sequence[str]:
        return self._coefficient_names

    @property
    def _continuously_updated(self) -> bool:
        return self.weighting == "cue"

    @property
    def _unrestricted(self) -> bool:
        return bool(self.flexible and not self.log_share)

    def roles(self) -> dict[str, tuple[str, ...]]:
        roles = super().roles()
        observed = (self.output, *self.input_names(), *self.proxy) * self.survival
        return roles | {"observed": observed}

    def optional_roles(self) -> tuple[str, ...]:
        return ("observed", "exit", "shifters", "instruments") * self._on_rows

    def candidates(self) -> str:
        overidentified = self.instruments or self._form == "minimum-distance"
        return "pass Hansen's test" if overidentified else "are roots"

    def check(self, sample: Sample) -> None:
        super().check(sample)
        rows = int(np.sum(sample.mask))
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
        check_log_shares(selection, self.log_share)
        if self.survival:
            check_exits(selection, self.exit or None)

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        message = (
            "A flexible input's elasticity is identified here only by persistent differences in "
            "its price between firms, which the control function must then hold too. Without "
            "them the estimate is arbitrary. Consider log_share, or GNR."
        )
        return [(IdentificationWarning, message)] * self._unrestricted

    def prepare_draws(self, data: Any) -> Any:
        if not self._on_rows:
            return super().prepare_draws(data)
        return data._replace(own=data.own._replace(first=data.own.first.with_blocks()))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        if not self._on_rows:
            return super().productivity(sample, params, residual)
        data = self._arrange(sample)
        first, technology = (
            self._first(data.sample, data.first, sample.firm_weights()),
            self._technology,
        )
        features = technology.features(data.variables, data.mean)
        known = self._known_inputs(sample) @ first.known
        output = known + technology.output(features, params[: len(self._solved_names)])
        return sample["output"][:, 0] - output - first.noise * (not residual)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        if not self._on_rows:
            return super().elasticities(sample, params)
        data = self._arrange(sample)
        known = self._first(data.sample, data.first, sample.firm_weights()).known
        return self._elasticities(data, known, params[: len(self._solved_names)]).T

    def _arrange(self, sample: Sample) -> Arranged:
        return ArrangedProxy._arrange(self, sample)

    def _solver_for(self, wants_root: bool) -> Solver:
        return Solver(wants_root, self._solver.jaxopt, self._solver.bounds)

    def _starts(self, stage: Stage) -> Array:
        if self.start:
            return jnp.array([self.start])
        chart = stage.chart
        if self.technology == "cobb-douglas":
            return super()._starts(stage)
        # Other roots can have another curvature, so further starts move every term but a control.
        remote = starting_values(chart, len(chart.centre))
        is_control = np.isin(self._solved_names, self._control_names)
        remote = jnp.where(is_control, chart.centre, remote[len(remote) // 2 :])
        return jnp.vstack([chart.centre if self.coefficients else super()._starts(stage), remote])

    def _present(self, data: Arranged, weights: Array, params: Array) -> Array:
        """A subclass may report other parameters than the production function's."""
        return params

    def _stage(self, data: Arranged, weights: Array) -> Stage:
        pairs, (chart, unit, *_), first = (
            data.pairs,
            data.frame,
            self._first(data.sample, data.first, weights),
        )
        shifters, status = data.shifters, jnp.array(Status.CONVERGED)
        if data.survival is not None:
            chance, status = data.survival.probability(weights)
            shifters = jnp.vstack([shifters, pairs.standardised(chance[pairs.before[0]])])
        local = self.markov_bandwidth if self.law_of_motion == "local" else None
        by_period = self.time_effects and (self.time_interactions or local is not None)
        law = Law(
            pairs.shares(weights), pairs.intercepts, shifters, self._law_terms, by_period, local
        )
        phi = first.phi[jnp.vstack([pairs.now, pairs.before])] / unit
        second = Second(law, chart, unit, data.features, phi, first.noise[pairs.now] / unit)

        instruments, expansion = None, None
        if self._form not in ("implied", "joint") or self._unrestricted or self.instruments:
            instruments = data.instruments
        if self._form == "minimum-distance":
            instruments = jnp.vstack([data.instruments, self._unrestricted_terms(data, second)])
        elif self.markov_lags == 1 and not callable(self.technology):
            affine = in_chart(data.frame, pairs, phi * unit, data.features)
            affine = affine._replace(now=target_of(self._form, affine.now, second.noise))
            noise = second.noise if self._form == "implied" else None
            expansion = Expansion.build(law, affine, instruments, noise)
        names = (*self.free[: self._early], *self._solved_names)
        flags = dict(zip(names, jnp.append(first.identified, data.frame.identified), strict=True))
        return Stage(
            Partial(partial(columns_at, self._technology, self._form), second),
            law.shares,
            None if instruments is None else law.within(instruments),
            chart,
            partial(self._report, data, weights, first, second),
            self._identified(flags),
            status,
            expansion=expansion,
        )

    def _unrestricted_terms(self, data: Arranged, second: Second) -> Array:
        """The polynomial in lagged phi and lagged inputs that the law of motion expands to."""
        lags = productivity_at(self._technology, second, jnp.zeros(len(second.chart.centre)))[1:]
        inputs = data.pairs.standardised(data.features[1:].reshape(-1, lags.shape[1]))
        variables = jnp.vstack([second.law.variables(lags), inputs])
        return monomials(variables.T, self.markov_degree)[:, 1:].T

    def _elasticities(self, data: Arranged, known: Array, coefficients: Array) -> Array:
        """Inputs x rows."""
        second = self._technology.elasticities(data.variables, data.mean, coefficients)
        rows = jnp.vstack([known[:, None] * jnp.ones(second.shape[1]), second])
        names = [
            *self.free[: self._early],
            *self.flexible[: len(self.log_share)],
            *self._second_inputs,
        ]
        return rows[np.array([names.index(name) for name in self.input_names()])]

    def _report(
        self, data: Arranged, weights: Array, first: First, second: Second, x: Array, linear: Array
    ) -> Report:
        sample, law, coefficients = data.sample, second.law, second.chart.coefficients(x)
        each = sample.row_weights(weights)
        means = self._elasticities(data, first.known, coefficients) @ each / each.sum()
        rest = coefficients[
            len(coefficients) - len(self._control_names) - len(self._further_names) :
        ]
        productivity = productivity_at(self._technology, second, x)
        report = Report(jnp.append(means, rest), law.persistence(*productivity[:2]))
        if self.shifters:
            variables, lags = law.variables(productivity[1:]), self.markov_lags
            if self._form != "minimum-distance":
                linear, _ = law.fit(target_of(self._form, productivity[0], second.noise), variables)
            slopes = law.slopes(law.function(linear), variables)[: lags + len(self.shifters)]
            slopes = slopes.at[lags:].multiply(second.unit / data.shifter_spread)
            shifted = np.array(law.terms)[:, lags : len(slopes)].any(axis=1)
            report = Report(
                jnp.append(report.params, slopes[lags:] @ law.shares),
                report.persistence,
                {"shifters": linear[shifted]},
                {"marginal_effects": data.pairs.on_rows(slopes, len(each))},
            )
        return report._replace(params=self._present(data, weights, report.params))
