"""After Bai (2009): common factors in productivity, in a short panel."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.errors import DataError, OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.likelihood.base import LikelihoodEstimator, Prepared
from jaxprod.numerics import newton
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.linear import orthonormalise, partial_out, solve_gram
from jaxprod.numerics.products import Products, centred
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.coordinates import Coordinates
from jaxprod.results.fit import Fit

_MOST_FACTORS, _MOST_COLUMNS = 5, 400
# Starts lie at these multiples of the way from least squares to the within estimate.
_STARTS = (0.0, 1.0, 2.0)


class FactorFit(Fit):
    """A `Fit` with common factors."""

    def factors(self) -> pd.DataFrame:
        """A row a period, a column a factor. Only the space that they span is identified."""
        values = np.asarray(self._inference.arrays["factors"])
        last = self.panel._periods()[self._selection.rows].max()
        periods = self.panel._labels(last - np.arange(len(values))[::-1])
        return pd.DataFrame(values, periods).rename_axis(columns="factor")


class _Data(NamedTuple):
    sample: Sample
    coordinates: Coordinates
    # A firm's row: a constant, each period's whitened inputs, each period's residual from them.
    products: Products


class _Unknowns(NamedTuple):
    slopes: Array
    rho: Array  # empty without `ar1`
    log_sd: Array  # periods
    factors: Array  # r x periods


@dataclass(frozen=True, kw_only=True)
class InteractiveEffects(LikelihoodEstimator):
    """Productivity is each firm's loadings times common factors, plus a shock.

    Loadings may depend on the inputs of all periods, and shocks on none. Each period has its own
    intercept and variance. Only firms that are seen in every period are used.
    """

    factors: int = option(1, "the number of common factors")
    ar1: bool = option(False, "let the shock be AR(1)")
    time_effects: bool = option(True, "give each period its own intercept")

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
        self._store("factors", check_integer("factors", self.factors, 1, _MOST_FACTORS))
        if not self.time_effects:
            raise OptionError("InteractiveEffects always has time effects. Leave the option out.")

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), *["rho"] * self.ar1)

    def check(self, sample: Sample) -> None:
        periods, least = sample.span - sample.lead_in, 2 * self.factors + 1 + self.ar1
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
        complete = int((np.bincount(sample.firm, sample.mask) == periods).sum())
        if complete <= columns:
            raise DataError(
                f"{complete:,} firms have a usable row in each of the {periods} periods, and more "
                f"than {columns:,} are needed. Keep a shorter run of periods."
            )

    def prepare_draws(self, data: Prepared) -> Prepared:
        return data._replace(own=data.own._replace(products=data.own.products.with_blocks()))

    def infer(self, sample: Sample, data: Prepared, solution: Array) -> Inference:
        inference, unknowns = (
            super().infer(sample, data, solution),
            self._unpack(data.own, solution),
        )
        count, periods = unknowns.factors.shape
        # What differs with the factors: their span, and the loadings' regressions and variance.
        given = periods * len(unknowns.slopes) + self.ar1 * (len(unknowns.slopes) + 1)
        free = len(solution) - count**2 + count * given + count * (count + 1) // 2 + periods
        likelihood, firms = inference.statistics["log_likelihood"], data.own.sample.counts()[1]
        statistics = OrderedDict(
            log_likelihood=likelihood, bic=free * jnp.log(firms) - 2 * likelihood
        )
        factors = (
            jnp.sqrt(periods) * unknowns.factors * jnp.sign(unknowns.factors.sum(axis=1))[:, None]
        )
        return inference._replace(statistics=statistics, arrays={"factors": factors.T})

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        return super().productivity(sample, self._slopes(self._arrange(sample), params), residual)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return super().elasticities(sample, self._slopes(self._arrange(sample), params))

    def _arrange(self, sample: Sample) -> _Data:
        periods = sample.span - sample.lead_in
        complete = jax.ops.segment_sum(1 * sample.mask, sample.firm, sample.nfirms) == periods
        sample = replace(sample, mask=sample.mask & complete[sample.firm])
        values = sample.rectangle(sample.stack("free", "state", "controls", "output"), 0)
        # Measured from one firm first, what all firms share becomes 0 rather than rounding error.
        values = (values - values[jnp.argmax(complete)])[:, sample.lead_in :]
        values = centred(values.reshape(len(values), -1), complete)[0][:, 1:].reshape(values.shape)
        named, output = values[..., :-1], values[..., -1]
        flat, mask = named.reshape(output.size, -1), jnp.repeat(complete, periods)
        coordinates = Coordinates.build(flat, flat[:, :0], output.ravel(), mask)
        white = (named @ coordinates.chart.matrix).reshape(len(named), -1) / coordinates.unit
        left = (output - named @ coordinates.chart.centre) / coordinates.unit
        rows = jnp.column_stack([complete, white, left])
        return _Data(sample, coordinates, Products(rows, jnp.arange(len(rows)), len(rows)))

    def _unpack(self, data: _Data, x: Array) -> _Unknowns:
        count, periods = len(data.coordinates.chart.centre), self._periods(data) - self.ar1
        *parts, factors = jnp.split(x, np.cumsum([count, self.ar1, periods]))
        return _Unknowns(*parts, factors.reshape(self.factors, periods))  # type: ignore[call-arg]

    def _periods(self, data: _Data) -> int:
        return data.sample.span - data.sample.lead_in

    def _moments(self, data: _Data, weights: Array) -> tuple[Array, Array]:
        """The covariance of a firm's row, and of its residuals given what loadings depend on."""
        gram = data.products.gram(weights)
        cov = (gram[1:, 1:] - jnp.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]) / gram[0, 0]
        given = len(cov) - self._periods(data) + self.ar1
        return cov, partial_out(cov, given, jnp.ones(len(cov))).rest

    def _errors(self, data: _Data, slopes: Array, rho: Array) -> Array:
        """Each modelled period's error, as loadings on a firm's row."""
        identity = jnp.eye(self._periods(data))
        levels = jnp.hstack([jnp.kron(identity, -slopes), identity])
        return levels[1:] - rho * levels[:-1] if self.ar1 else levels

    def _criterion(self, data: _Data, weights: Array) -> newton.Criterion:
        """With the intercepts, and the loadings' regression and variance, at their maximum."""
        (cov, unexplained), periods = self._moments(data, weights), self._periods(data)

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

    def _starts(self, data: _Data) -> Array:
        """The factors start as the principal components of each start's errors."""
        (cov, _), count = (
            self._moments(data, jnp.ones(data.sample.nfirms)),
            len(data.coordinates.identified),
        )
        periods = self._periods(data)
        within = jnp.eye(periods) - 1 / periods
        named = jnp.einsum(
            "st,sitj->ij", within, cov[:-periods, :-periods].reshape((periods, count) * 2)
        )
        cross = jnp.einsum(
            "st,sit->i", within, cov[:-periods, -periods:].reshape(periods, count, -1)
        )
        fixed_effects = solve_gram(named, cross, jnp.array(1.0))[0]

        def start(multiple: Array) -> Array:
            slopes, rho = multiple * fixed_effects, jnp.full(int(self.ar1), 0.3)
            errors = self._errors(data, slopes, rho)
            variances, directions = jnp.linalg.eigh(errors @ cov @ errors.T)
            log_sd = jnp.full(len(errors), jnp.log(variances[: -self.factors].mean()) / 2)
            return jnp.hstack([slopes, rho, log_sd, directions.T[::-1][: self.factors].ravel()])

        return jax.lax.map(start, jnp.array(_STARTS))

    def _standard(self, data: _Data, x: Array) -> Array:
        factors = self._unpack(data, x).factors
        return x.at[-factors.size :].set(
            orthonormalise(factors, jnp.eye(len(factors.T)))[0].ravel()
        )

    def _pin(self, data: _Data, anchor: Array, x: Array) -> Array:
        fixed, moved = self._unpack(data, anchor).factors, self._unpack(data, x).factors
        return (((moved - fixed) @ fixed.T) ** 2).sum()

    def _slopes(self, data: _Data, x: Array) -> Array:
        return data.coordinates.chart.coefficients(self._unpack(data, x).slopes)

    def _present(self, data: _Data, weights: Array, x: Array) -> Estimate:
        identified = jnp.append(data.coordinates.identified, jnp.ones(int(self.ar1), bool))
        return Estimate(
            jnp.append(self._slopes(data, x), self._unpack(data, x).rho), identified=identified
        )
