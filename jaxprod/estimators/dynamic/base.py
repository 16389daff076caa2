"""The options and the steps that all dynamic panel GMM estimators share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.data.samples.padding import Ladder, Padding, Periods
from jaxprod.data.samples.sample import Sample
from jaxprod.engine.model import Student
from jaxprod.errors import DataError, InstrumentWarning, JaxprodWarning, OptionError
from jaxprod.estimators.base import RECENTRE_HELP, Estimator, option
from jaxprod.estimators.common.requirements import require_consecutive, require_short_span
from jaxprod.estimators.dynamic import diagnostics
from jaxprod.estimators.dynamic.equations import STANDARD_ROLES, Equations, build_equations
from jaxprod.estimators.dynamic.gmm_fit import GMMFit
from jaxprod.estimators.dynamic.groups import Group
from jaxprod.estimators.dynamic.layout import Layout
from jaxprod.estimators.dynamic.size import check_size
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.gmm import GMM, Reweighted, Step, Steps, at_coefficients, unrestricted
from jaxprod.numerics.inference import Inference, chi_squared
from jaxprod.numerics.linear import partial_out
from jaxprod.options import check_choice, check_integer
from jaxprod.results.fit import Fit

STEPS_HELP = "1, 2 or iterated"
COLLAPSE_HELP = "one instrument for each lag, not for each lag and period"
CENTRE_HELP = "take means out of the lagged instruments, so that their units cannot matter"


@dataclass(frozen=True, kw_only=True)
class PanelGMM(Estimator):
    """GMM of `sample["output"]` on `sample["regressors"]`. Options are named as in xtabond2."""

    time_effects: bool = option(False, "give each period its own intercept")
    steps: Steps = option(1, STEPS_HELP)
    transform: Literal["difference", "orthogonal"] = option(
        "difference", "difference, or orthogonal for forward orthogonal deviations"
    )
    collapse: bool | None = option(False, COLLAPSE_HELP)
    centre: bool = option(False, CENTRE_HELP)
    h: int = option(3, "the first step's weights, numbered as in xtabond2")
    robust: bool = option(True, "cluster by firm, with Windmeijer's correction after step 1")
    ar_tests: int = option(2, "test for serial correlation up to this order")
    residual_df: bool = option(
        True, "in classical difference GMM, count rows less coefficients, as xtabond does"
    )
    recentre: bool = option(True, RECENTRE_HELP)

    result_type: ClassVar[type[Fit]] = GMMFit
    unused_rows: ClassVar[str] = "no equation: an adjacent row or iv variable is missing"
    identification_advice: ClassVar[str] = (
        "Either the instruments are too few, in which case add some or use a longer panel, or "
        "the variable is a combination of others, or the transform removes it."
    )
    convergence_advice: ClassVar[str] = "Try steps=2, or fewer instruments."

    def __post_init__(self) -> None:
        for name in ("time_effects", "centre", "robust", "residual_df"):
            check_choice(name, getattr(self, name), (False, True))
        check_choice("collapse", self.collapse, (None, False, True))
        if not isinstance(self.steps, str):
            self._store("steps", check_integer('steps, unless it is "iterated",', self.steps, 1, 2))
        check_choice("steps", self.steps, (1, 2, "iterated"))
        check_choice("transform", self.transform, ("difference", "orthogonal"))
        self._store("h", check_integer("h", self.h, 1, 3))
        self._store("ar_tests", check_integer("ar_tests", self.ar_tests, 0, 20))
        check_choice("recentre", self.recentre, (False, True))
        super().__post_init__()
        for group in self._groups:
            if group.equation == "level" and self._equations == "difference":
                raise OptionError(f"{group.label} needs a level equation: use system GMM.")

    @property
    @abstractmethod
    def _groups(self) -> tuple[Group, ...]:
        """The GMM-style instruments."""

    @property
    @abstractmethod
    def _equations(self) -> Literal["difference", "system", "levels"]:
        """Which equations are stacked."""

    @property
    def _constant(self) -> bool:
        return self._equations != "difference"

    @property
    def _is_classical(self) -> bool:
        """Whether errors are taken to be independent, with one variance."""
        return not self.robust and self.steps == 1

    @property
    def _counts_coefficients(self) -> bool:
        return self.residual_df and self._is_classical and self._equations == "difference"

    @property
    def _removes_firm_effects(self) -> bool:
        return self._equations == "difference"

    def _student(self, sample: Sample, rows: int, clusters: int) -> Student:
        """The degrees of freedom and the factor that xtabond2 uses under `small`."""
        dummies = self.time_effects * (self.layout(sample).periods - 1)
        spare = max(rows - sample["regressors"].shape[1] - dummies - self._constant, 1)
        if self._is_classical:
            return Student(spare, 1 if self._counts_coefficients else rows / spare)
        of_firms = clusters / (clusters - 1) if sample.sampling.cluster is None else 1
        return Student(clusters - self._constant, (rows - 1) / spare * of_firms)

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.FIRMS, Periods.CALENDAR)

    def roles(self) -> dict[str, tuple[str, ...]]:
        variables = tuple(name for group in self._groups for name in group.variables)
        return dict.fromkeys(STANDARD_ROLES, ()) | super().roles() | {"gmm": variables}

    def optional_roles(self) -> tuple[str, ...]:
        return ("gmm", *STANDARD_ROLES)

    def layout(self, sample: Sample) -> Layout:
        """The stack of equations and the instruments that this sample gives."""
        options = self.transform == "orthogonal", self.collapse is not False, self.h
        return Layout(self._groups, self._equations, *options, sample.span, sample.lead_in)

    def check(self, sample: Sample) -> None:
        require_short_span(sample)
        layout = self.layout(sample)
        if self._equations != "levels" and not layout.orthogonal:
            require_consecutive(sample, "differencing")
        if layout.periods < 1 + (self._equations != "levels"):
            raise DataError("The panel has too few periods for these lags. Use fewer lags.")
        fixed = self._constant + self.time_effects * layout.periods
        standard = sum(sample[role].shape[1] for role in STANDARD_ROLES)
        check_size(layout, sample.nfirms, fixed + sample["regressors"].shape[1], fixed + standard)
        for number, group in enumerate(self._groups):
            if not any(lag.group == number for lag in layout.lags):
                raise DataError(
                    f"{group.label} gives no instrument in a panel of {layout.span} periods. "
                    "Use nearer lags."
                )

    def error_kind(self, sample: Sample) -> str:
        return "clustered" if self.robust else "conventional"

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        count = facts["instruments"]
        rank = facts["weight_rank"]
        collapsing = "collapse=True, or " if self.collapse is False else ""
        advice = f"Use {collapsing}a last lag for each variable."
        remarks: list[tuple[type[JaxprodWarning] | None, str]] = []
        if count > firms:
            message = (
                f"The {count:,} instruments outnumber the {firms:,} firms. They overfit the "
                f"regressors, and Hansen's test loses its power. {advice}"
            )
            remarks.append((InstrumentWarning, message))
        elif rank < count:
            message = (
                f"The estimated variance of the {count:,} moments has rank {rank:,}, so Hansen's "
                f"test and any second step depend on a generalised inverse. {advice}"
            )
            remarks.append((InstrumentWarning, message))
        if self.robust and self.steps != 1:
            remarks.append((None, "Standard errors have Windmeijer's finite-sample correction."))
        return remarks

    def prepare(self, sample: Sample) -> Equations:
        options = self._constant, self.time_effects, self.centre
        return build_equations(self._as_regressed(sample), self.layout(sample), *options)

    def prepare_draws(self, data: Equations) -> Equations:
        if data.history is not None:  # each draw has instruments of its own
            return data
        rows = data.layout.single_cells[0]
        overlap = data.layout.prior()[np.ix_(rows, rows)] != 0
        return replace(data, moments=data.moments.with_blocks(overlap))

    def centre_draws(self, data: Equations, solution: Array) -> Equations:
        if not self.recentre:
            return data
        sampled = data.sampling.weights
        weights = jnp.ones(len(data.used)) if sampled is None else sampled
        # To first order the instruments' means do not matter, so all draws share the sample's.
        plain = replace(data, moments=data.under(weights)._replace(blocks=None), history=None)
        gmm = GMM.build(plain.moments, weights, unrestricted, data.sampling)
        named = self._regression_at(plain, gmm, solution)
        first = gmm.first()
        intercepts = partial_out(first.curvature, data.fixed).slopes @ jnp.append(-named, 1)
        direction = first.weighted @ jnp.concatenate([-intercepts, -named, jnp.ones(1)])
        # Less what the instruments explain of the residuals, every moment holds at the estimate.
        explained = gmm.moments.combined(direction) @ data.moments.prior * data.used
        columns = data.moments.columns.at[..., -1].add(-explained)
        plain = replace(plain, moments=plain.moments._replace(columns=columns))
        is_single = data.moments.blocks is None and data.history is None
        return plain if is_single else self.prepare_draws(plain)

    @property
    def _draws_repeat_bias(self) -> bool:
        return self.recentre

    def _regression_at(self, data: Equations, gmm: GMM, solution: Array) -> Array:
        """The regressors' coefficients that the estimate implies."""
        return gmm.solve(self.steps, gmm.first())[0].coefficients[data.fixed :]

    def cpu_batch(self) -> int:
        return 48

    @property
    def _bound_names(self) -> Sequence[str]:
        """The regressors, less those that imposed returns to scale leave out."""
        names, scale = self.roles()["regressors"], getattr(self, "_scale", None)
        return [str(e) for n, e in enumerate(names) if scale is None or n not in scale.left_out]

    def _weighting(self, data: Equations) -> Array | None:
        if self.steps == 1:
            return None
        sampled = data.sampling.weights
        return self._efficient(
            data, jnp.ones(len(data.used)) if sampled is None else sampled
        ).spread

    def _efficient(self, data: Equations, weights: Array) -> Reweighted:
        gmm = GMM.build(data.under(weights), weights, unrestricted, data.sampling)
        return gmm.solve(self.steps, gmm.first())[1]

    def _moments_at(
        self, data: Equations, weighting: Array | None, at: Array, weights: Array
    ) -> Array:
        return self._at(data, weighting, at, weights)[0]

    def _criterion_at(
        self, data: Equations, weighting: Array | None, at: Array, weights: Array
    ) -> Array:
        return self._at(data, weighting, at, weights)[1]

    def _at(
        self, data: Equations, weighting: Array | None, at: Array, weights: Array
    ) -> tuple[Array, Array]:
        moments = data.under(weights)
        spread = moments.gram(weights) if weighting is None else weighting
        sums, value = at_coefficients(moments.cross(weights), spread, jnp.diagonal(spread), at)
        return sums / (weights @ data.used.any(axis=1)), value

    def _regress(self, data: Equations, weights: Array) -> Estimate:
        return self._with_covariance(data, weights).estimate

    def _with_covariance(self, data: Equations, weights: Array) -> Inference:
        gmm = GMM.build(data.under(weights), weights, unrestricted, data.sampling)
        first = gmm.first()
        step, efficient = gmm.solve(self.steps, first)
        return self._reported(data, gmm, step, self._covariance(gmm, first, efficient))

    def _infer_regression(self, sample: Sample, data: Equations) -> Inference:
        weights = sample.firm_weights()
        gmm = GMM.build(data.under(weights), weights, unrestricted, data.sampling)
        return self._infer_from(data, gmm, gmm.first())

    def _infer_from(self, data: Equations, gmm: GMM, first: Step) -> Inference:
        layout = data.layout
        step, efficient = gmm.solve(self.steps, first)
        variance = diagnostics.error_variance(data, gmm.weights, first, self._counts_coefficients)
        cov = self._covariance(gmm, first, efficient)
        if self._is_classical:
            cov *= variance
        if gmm.sampling.counts_copies:  # errors and tests must not
            cov = gmm.sampling_covariance(self.steps, first, efficient)
            gmm = gmm._replace(sampling=gmm.sampling.for_errors)
            efficient = gmm.solve(self.steps, first)[1]

        spare = diagnostics.spare_moments(first, first.kept)
        orders = self.ar_tests
        if self._is_classical:
            tests = diagnostics.classical_serial_correlation(data, gmm, step, variance, orders)
        else:
            tests = diagnostics.serial_correlation(data, gmm, step, cov, orders)
        unweighted = gmm.sampling.weights is None
        tests["sargan"] = chi_squared(gmm.criterion(first) / variance, spare, unweighted)
        tests["hansen"] = chi_squared(gmm.criterion(efficient.step), spare)
        suspects = self._suspects(layout, data.fixed)
        tests |= diagnostics.difference_in_hansen(gmm, first, efficient, suspects)
        if gmm.minimise is not unrestricted:
            tests["common_factor"] = diagnostics.restrictions(gmm, efficient.step)
        # Like xtabond2, count the level rows if there are any.
        counted = data.used[:, layout.transformed_rows * (self._equations == "system") :]
        residuals = jnp.where(data.used, data.moments.residuals(step.coefficients), jnp.nan)
        return self._reported(data, gmm, step, cov)._replace(
            tests=tests,
            statistics={"instruments": first.kept.sum(), "weight_rank": efficient.step.kept.sum()},
            arrays={"residuals": residuals},
            counts=jnp.array([counted.sum(), counted.any(axis=1).sum()]),
        )

    def _covariance(self, gmm: GMM, first: Step, efficient: Reweighted) -> Array:
        """Of all coefficients. The conventional one of the first step lacks the error variance."""
        if self.robust:
            return gmm.robust_covariance(self.steps, first, efficient)
        return (first if self.steps == 1 else efficient.step).minimum.inverse

    def _reported(self, data: Equations, gmm: GMM, step: Step, cov: Array) -> Inference:
        """The named coefficients, then any constant: the mean intercept over the level rows."""
        estimate = step.minimum.estimate
        fixed = data.fixed
        loading = jnp.eye(len(cov))[fixed:]
        params = estimate.params[fixed:]
        identified = jnp.asarray(estimate.identified)[fixed:]
        if self._constant:
            totals = gmm.weights @ data.dummy_totals
            intercept = jnp.append(totals / totals[0], -data.centre[:-1])
            loading = jnp.vstack([loading, intercept])
            params = jnp.append(params, data.centre[-1] + intercept @ estimate.params)
            identified = jnp.append(identified, totals[0] > 0)
        influence = gmm.moments.scores(step.coefficients).T @ (step.loading @ loading.T)
        reported = Estimate(params, estimate.status, identified).settled()
        return Inference(reported, influence, loading @ cov @ loading.T)

    def _suspects(self, layout: Layout, fixed: int) -> dict[str, NDArray[np.bool_]]:
        """The sets of instruments to test, each as a flag for every instrument."""
        roles, columns = self.roles(), layout.columns
        labels = ([""] if self._constant else []) + ["time effects"] * (fixed - self._constant)
        for role in STANDARD_ROLES:
            labels += [f"{role}({' '.join(roles[role])})"] * len(roles[role])
        suspects = {}
        if self._equations == "system" and any(lag.in_levels for lag in columns):
            suspects["levels"] = np.array([False] * len(labels) + [x.in_levels for x in columns])
        labels += [self._groups[lag.group].label for lag in columns]
        for label in [group.label for group in self._groups] + labels:
            if label:
                suspects[label] = np.array(labels) == label
        return suspects
