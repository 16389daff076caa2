"""After Bai (2009): common factors in productivity, in a short panel."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import DataError, OptionError, listing
from jaxprod.estimators.base import option
from jaxprod.estimators.likelihood.base import LikelihoodData, LikelihoodEstimator
from jaxprod.estimators.likelihood.contrasts import Contrasts, principal_components
from jaxprod.numerics import newton
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.linear import orthonormalise, partial_out, reciprocal, solve_gram
from jaxprod.numerics.products import Products
from jaxprod.numerics.recentring import recentred_minimum
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.coordinates import Coordinates
from jaxprod.results.fit import Fit

_MOST_FACTORS, _MOST_COLUMNS = 5, 400
# Starts lie at these multiples of the way from least squares to the within estimate.
_STARTS = (0.0, 1.0, 2.0)
# Beside incomplete firms, the loadings' regression needs this many complete ones for each column.
_FIRMS_PER_COLUMN = 3

Flags = TypeVar("Flags", Array, NDArray[np.bool_])


class FactorFit(Fit):
    """A `Fit` with common factors."""

    def factors(self) -> pd.DataFrame:
        """A row a period, a column a factor. Only the space that they span is identified."""
        values = np.asarray(self._inference.arrays["factors"])
        last = self.panel._periods()[self._selection.rows].max()
        periods = self.panel._labels(last - np.arange(len(values))[::-1])
        return pd.DataFrame(values, periods).rename_axis(columns="factor")


class FactorData(NamedTuple):
    sample: Sample
    coordinates: Coordinates
    seen: Array  # firms x periods
    inputs: Array  # d x periods x firms, whitened
    output: Array  # periods x firms: the residual of least squares
    # Of the firms whose loadings are modelled: a constant, then `inputs`, then `output`.
    products: Products


class _Unknowns(NamedTuple):
    slopes: Array
    rho: Array  # empty without `ar1`
    log_sd: Array  # periods
    factors: Array  # r x periods


@dataclass(frozen=True, kw_only=True)
class InteractiveEffects(LikelihoodEstimator[FactorData]):
    """Productivity is each firm's loadings times common factors, plus a shock.

    Loadings may depend on the inputs of all periods, and shocks on none. Each period has its own
    intercept and variance. A firm that misses some periods adds what is free of its loadings.
    """

    factors: int = option(1, "the number of common factors")
    ar1: bool = option(False, "let the shock be AR(1)")
    time_effects: bool = option(True, "give each period its own intercept")
    complete_only: bool = option(False, "use only the firms that are seen in every period")

    short_name: ClassVar[str] = "interactive"
    result_type: ClassVar[type[Fit]] = FactorFit
    unused_rows: ClassVar[str] = "the firm lacks a usable row in some period"
    identification_advice: ClassVar[str] = (
        "Look for a variable that is the same for all firms or a combination of others. If there "
        "is none, use fewer factors."
    )
    convergence_advice: ClassVar[str] = "A period's variance may tend to 0. Use fewer factors."

    def __post_init__(self) -> None:
        check_choice("ar1", self.ar1, (False, True))
        super().__post_init__()
        check_choice("complete_only", self.complete_only, (False, True))
        self._store("factors", check_integer("factors", self.factors, 1, _MOST_FACTORS))
        if not self.time_effects:
            raise OptionError("InteractiveEffects always has time effects. Leave the option out.")

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), *(["rho"] if self.ar1 else []))

    def check(self, sample: Sample) -> None:
        periods = sample.span - sample.lead_in
        least = 2 * self.factors + 1 + self.ar1
        if periods < least:
            raise DataError(
                f"{self.factors} factors need {least} periods, but there are {periods}. Use fewer."
            )
        columns = periods * (len(super().parameter_names()) + 1)
        if columns > _MOST_COLUMNS:
            raise DataError(
                f"Periods times variables come to {columns:,}, above the limit of {_MOST_COLUMNS}. "
                "This method is for short panels: keep fewer periods."
            )
        seen = np.zeros((sample.nfirms, periods), bool)
        mask = np.asarray(sample.mask)
        elapsed = np.asarray(sample.elapsed())[mask] - sample.lead_in
        seen[np.asarray(sample.firm)[mask], elapsed] = True
        complete = int(seen.all(axis=1).sum())
        if complete <= columns and (self.complete_only or complete == seen.any(axis=1).sum()):
            raise DataError(
                f"{complete:,} firms have a usable row in each of the {periods} periods, and more "
                f"than {columns:,} are needed. Keep a shorter run of periods."
            )
        modelled = self._modelled(seen)
        least = 4 * self.factors + 3
        firms = modelled[modelled.sum(axis=1) > self.factors].sum(axis=0)
        if (thin := np.flatnonzero(firms < least) + 1 + self.ar1).size:
            raise DataError(
                f"Of the {periods} periods, counting from 1, {listing(list(map(str, thin)))} have "
                f"fewer than {least} firms that are usable there and in {self.factors} more. Keep "
                "a run of periods without those."
            )

    def prepare_draws(self, data: LikelihoodData[FactorData]) -> LikelihoodData[FactorData]:
        return data._replace(own=data.own._replace(products=data.own.products.with_blocks()))

    def infer(self, sample: Sample, data: LikelihoodData[FactorData], solution: Array) -> Inference:
        inference = super().infer(sample, data, solution)
        unknowns = self._unpack(data.own, solution)
        count, periods = unknowns.factors.shape
        # What differs with the factors: their span, and the loadings' regressions and variance.
        given = periods * len(unknowns.slopes) + self.ar1 * (len(unknowns.slopes) + 1)
        free = len(solution) - count**2 + count * given + count * (count + 1) // 2 + periods
        # The other firms' contrasts differ with the factors, so their likelihoods do not compare.
        complete = data.own.products.rows[:, 0]
        weights = sample.firm_weights()
        rows = complete.sum() * self._periods(data.own)
        likelihood = -rows * self._of_complete_firms(data.own, weights)(solution)
        likelihood = jnp.where(complete.any(), likelihood, jnp.nan)
        statistics = OrderedDict(
            log_likelihood=likelihood, bic=free * jnp.log(complete.sum()) - 2 * likelihood
        )
        factors = (
            jnp.sqrt(periods) * unknowns.factors * jnp.sign(unknowns.factors.sum(axis=1))[:, None]
        )
        return inference._replace(statistics=statistics, arrays={"factors": factors.T})

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        return super().productivity(sample, self._slopes(self._arrange(sample), params), residual)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return super().elasticities(sample, self._slopes(self._arrange(sample), params))

    @property
    def _why_unused(self) -> str:
        if self.complete_only:
            return self.unused_rows
        return "the firm has too few usable rows" + (
            ", or none next to this one" if self.ar1 else ""
        )

    def _modelled(self, seen: Flags) -> Flags:
        """Firms x the periods that have an equation: with `ar1`, that takes the lag too."""
        return seen[:, 1:] & seen[:, :-1] if self.ar1 else seen

    def _used(self, sample: Sample) -> Array:
        """Whether the estimator uses each observation, as firms x periods."""
        seen = sample.rectangle(sample.mask, False)[:, sample.lead_in :]
        if self.complete_only:
            return seen & seen.all(axis=1, keepdims=True)
        modelled = self._modelled(seen)
        if self.ar1:
            seen = jnp.pad(modelled, ((0, 0), (1, 0))) | jnp.pad(modelled, ((0, 0), (0, 1)))
        return seen & (modelled.sum(axis=1, keepdims=True) > self.factors)

    def _arrange(self, sample: Sample) -> FactorData:
        seen = self._used(sample)
        used = seen[sample.firm, sample.elapsed() - sample.lead_in]
        sample = replace(sample, mask=sample.mask & used)
        values = sample.rectangle(sample.stack("free", "state", "controls", "output"), 0)
        values = values[:, sample.lead_in :]
        # Measured from one firm first, what all firms share becomes 0 rather than rounding error.
        first = values[jnp.argmax(seen, axis=0), jnp.arange(seen.shape[1])]
        values = jnp.where(seen[..., None], values - first, 0)
        means = values.sum(axis=0) / jnp.maximum(seen.sum(axis=0), 1)[:, None]
        values = (values - means) * seen[..., None]

        named = values[..., :-1]
        output = values[..., -1]
        flat = named.reshape(output.size, -1)
        coordinates = Coordinates.build(flat, flat[:, :0], output.ravel(), seen.ravel())
        white = named @ coordinates.chart.matrix / coordinates.unit
        left = (output - named @ coordinates.chart.centre) / coordinates.unit

        columns = jnp.hstack([white.reshape(len(white), -1), left])
        complete = seen.all(axis=1)
        is_balanced = complete.sum() == seen.any(axis=1).sum()
        complete &= is_balanced | (complete.sum() > _FIRMS_PER_COLUMN * columns.shape[1])
        rows = jnp.column_stack([complete, columns]) * complete[:, None]
        products = Products(rows, jnp.arange(len(rows)), len(rows))
        return FactorData(sample, coordinates, seen, white.T, left.T, products)

    def _unpack(self, data: FactorData, x: Array) -> _Unknowns:
        count = len(data.coordinates.chart.centre)
        periods = self._periods(data) - self.ar1
        *parts, factors = jnp.split(x, np.cumsum([count, self.ar1, periods]))
        return _Unknowns(*parts, factors.reshape(self.factors, periods))  # type: ignore[call-arg]

    def _periods(self, data: FactorData) -> int:
        return data.sample.span - data.sample.lead_in

    def _moments(self, data: FactorData, weights: Array) -> tuple[Array, Array]:
        """The covariance of a firm's row, and of its residuals given what loadings depend on."""
        gram = data.products.gram(weights)
        share = reciprocal(gram[0, 0])
        cov = (gram[1:, 1:] - jnp.outer(gram[0, 1:], gram[0, 1:]) * share) * share
        cov += (share == 0) * jnp.eye(len(cov))  # without such firms it only has to be finite
        given = len(cov) - self._periods(data) + self.ar1
        return cov, partial_out(cov, given, jnp.ones(len(cov))).rest

    def _errors(self, data: FactorData, slopes: Array, rho: Array) -> Array:
        """Each modelled period's error, as loadings on a firm's row."""
        identity = jnp.eye(self._periods(data))
        levels = jnp.hstack([jnp.kron(identity, -slopes), identity])
        return levels[1:] - rho * levels[:-1] if self.ar1 else levels

    def _firm_errors(self, data: FactorData, slopes: Array, rho: Array) -> Array:
        """Modelled periods x firms, and 0 where there is no equation."""
        levels = data.output - jnp.tensordot(slopes, data.inputs, 1)
        errors = levels[1:] - rho * levels[:-1] if self.ar1 else levels
        return errors * self._modelled(data.seen).T

    def _contrasts(self, data: FactorData, weights: Array) -> tuple[Contrasts, Array]:
        """Of the firms whose loadings are not modelled; and whether there are any."""
        others = data.seen.any(axis=1) & (data.products.rows[:, 0] == 0)
        seen = jnp.where(others, self._modelled(data.seen).T, 1.0)
        return Contrasts(seen, weights * others), others.any()

    def _criterion(self, data: FactorData, weights: Array) -> newton.Criterion:
        of_complete = self._of_complete_firms(data, weights)
        if self.complete_only:
            return of_complete
        contrasts, has_others = self._contrasts(data, weights)
        complete = weights * data.products.rows[:, 0]
        rows = weights @ data.seen.sum(axis=1)

        def of_others(x: Array) -> Array:
            slopes, rho, log_sd, factors = self._unpack(data, x)
            errors = self._firm_errors(data, slopes, rho)
            mean = errors @ complete * reciprocal(complete.sum())
            constant = contrasts.number(self.factors) * jnp.log(
                2 * jnp.pi * data.coordinates.unit**2
            )
            return contrasts.criterion(errors, log_sd, factors, mean, complete.sum()) + constant / 2

        def criterion(x: Array) -> Array:
            others = jax.lax.cond(has_others, of_others, lambda _: jnp.zeros(()), x)
            return (complete.sum() * self._periods(data) * of_complete(x) + others) / rows

        return criterion

    def _polish(self, data: FactorData, weights: Array, x: Array) -> newton.Minimum:
        if self.complete_only:
            return super()._polish(data, weights, x)

        def expected_gradient(weights: Array, x: Array) -> Array:
            slopes, rho, log_sd, factors = self._unpack(data, x)
            contrasts, has_others = self._contrasts(data, weights)
            in_rho, in_factors = jax.lax.cond(
                has_others,
                contrasts.expected_slopes,
                lambda *_: (0 * rho, 0 * factors),
                *(rho, log_sd, factors),
            )
            whole = jnp.hstack([0 * slopes, in_rho, 0 * log_sd, in_factors.ravel()])
            return whole / (weights @ data.seen.sum(axis=1))

        return recentred_minimum(lambda w: self._pinned(data, w, x), expected_gradient, weights, x)

    def _of_complete_firms(self, data: FactorData, weights: Array) -> newton.Criterion:
        """With the intercepts, and the loadings' regression and variance, at their maximum."""
        cov, unexplained = self._moments(data, weights)
        periods = self._periods(data)

        def criterion(x: Array) -> Array:
            slopes, rho, log_sd, factors = self._unpack(data, x)
            errors = self._errors(data, slopes, rho) * jnp.exp(-log_sd)[:, None]
            directions = orthonormalise(factors * jnp.exp(-log_sd), jnp.eye(len(log_sd)))[0]
            common = directions @ errors
            off_factors = ((errors @ cov) * errors).sum() - ((common @ cov) * common).sum()
            lengths = orthonormalise(common[:, -len(unexplained) :], unexplained)[1]
            constant = len(log_sd) * jnp.log(2 * jnp.pi * data.coordinates.unit**2) + self.factors
            spread = log_sd.sum() + jnp.log(lengths).sum()
            return (spread + (off_factors + constant) / 2) / periods

        return criterion

    def _starts(self, data: FactorData) -> Array:
        """The factors start as the principal components of each start's errors."""
        values = jnp.concatenate([data.inputs, data.output[None]])
        seen = data.seen.T
        means = values.sum(axis=1, keepdims=True) / jnp.maximum(seen.sum(axis=0), 1)
        within = ((values - means) * seen).reshape(len(values), -1)
        gram = within @ within.T / seen.sum()
        fixed_effects = solve_gram(gram[:-1, :-1], gram[:-1, -1], jnp.array(1.0))[0]

        def start(multiple: Array) -> Array:
            slopes = multiple * fixed_effects
            rho = jnp.full(int(self.ar1), 0.3)
            errors = self._firm_errors(data, slopes, rho)
            modelled = self._modelled(data.seen).T
            variance, factors = principal_components(errors, modelled, self.factors)
            log_sd = jnp.full(len(errors), jnp.log(variance) / 2)
            return jnp.hstack([slopes, rho, log_sd, factors.ravel()])

        return jax.lax.map(start, jnp.array(_STARTS))

    def _standard(self, data: FactorData, x: Array) -> Array:
        factors = self._unpack(data, x).factors
        return x.at[-factors.size :].set(
            orthonormalise(factors, jnp.eye(len(factors.T)))[0].ravel()
        )

    def _pin(self, data: FactorData, anchor: Array, x: Array) -> Array:
        fixed = self._unpack(data, anchor).factors
        moved = self._unpack(data, x).factors
        return (((moved - fixed) @ fixed.T) ** 2).sum()

    def _slopes(self, data: FactorData, x: Array) -> Array:
        return data.coordinates.chart.coefficients(self._unpack(data, x).slopes)

    def _present(self, data: FactorData, weights: Array, x: Array) -> Estimate:
        identified = jnp.append(data.coordinates.identified, jnp.ones(int(self.ar1), bool))
        return Estimate(
            jnp.append(self._slopes(data, x), self._unpack(data, x).rho), identified=identified
        )
