"""A sample arranged for a proxy method with any parts, and its first stage."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.estimators.proxy.control_function import KernelStage, SieveStage, sieve
from jaxprod.estimators.proxy.options import ProxyOptions
from jaxprod.estimators.proxy.survival import Survival
from jaxprod.estimators.proxy.technology import Technology
from jaxprod.estimators.two_stage.pairs import Frame, Pairs


class Arranged(NamedTuple):
    """Everything that no weight changes."""

    sample: Sample
    first: SieveStage | KernelStage
    survival: Survival | None
    pairs: Pairs
    frame: Frame
    variables: Array  # the second stage's inputs and controls x rows
    mean: Array  # of those
    features: Array  # (1 + lags) x features x pairs: now, then each lag
    instruments: Array  # l x pairs
    shifters: Array  # s x pairs, standardised
    shifter_spread: Array  # s x 1


class First(NamedTuple):
    """A solved first stage."""

    known: Array  # the coefficients that it settles: of free inputs, then of restricted ones
    identified: Array
    phi: Array  # rows: what is left for the second stage to explain
    noise: Array  # rows


@dataclass(frozen=True, kw_only=True)
class ArrangedProxy(ProxyOptions):
    """Builds each part that the options ask for."""

    def _controls(self, sample: Sample) -> Array:
        return sample["controls"]

    def _conditioning(self, sample: Sample) -> Array:
        return sample["conditioning"]

    def _known_inputs(self, sample: Sample) -> Array:
        restricted = sample["flexible"][:, : len(self.log_share)]
        return jnp.hstack([sample["free"][:, : self._early], restricted])

    def _arrange(self, sample: Sample) -> Arranged:
        free, controls = sample["free"][:, self._early :], self._controls(sample)
        responsive = jnp.hstack([free, sample["flexible"][:, len(self.log_share) :]])
        variables = jnp.hstack([responsive, sample["state"], controls]).T
        proxies = sample["proxy"][:, np.flatnonzero([n not in self.flexible for n in self.proxy])]
        seen = jnp.hstack(
            [free, sample.stack("flexible", "state"), proxies, self._conditioning(sample)]
        )
        dummies = self._time_dummies(sample)
        first = self._first_stage(sample, seen, dummies, controls)
        survival = Survival.build(sample, seen, self.survival_degree) if self.survival else None

        pairs = Pairs.build(sample, self.markov_lags, self.time_effects)
        shifters, further = (
            sample["shifters"][pairs.before[0]].T,
            sample["instruments"][pairs.now].T,
        )
        pairs = pairs.needing(jnp.vstack([shifters, further]))
        technology, mean = self._technology, variables @ sample.mask / sample.mask.sum()
        features, rough = technology.features(variables, mean), self._rough_coefficients
        # Inputs that respond to the innovation are replaced by their lags.
        lagged = np.arange(len(variables))[:, None] < responsive.shape[1]
        settled = jnp.where(lagged, variables[:, pairs.before[0]], variables[:, pairs.now])
        own = technology.gradient(technology.features(settled, mean), rough)
        phi = self._first(sample, first, jnp.ones(sample.nfirms)).phi
        left = phi - technology.output(features, rough)
        others = jnp.hstack([dummies, proxies])
        frame = Frame.build(technology.gradient(features, rough).T, others, left, sample.mask)
        if callable(self.technology):
            frame = frame._replace(chart=frame.chart._replace(centre=rough))
        # A proxy that adds nothing to the inputs leaves them all unidentified.
        informative = frame.adds[dummies.shape[1] :].any() | (proxies.shape[1] < len(self.proxy))
        identified = frame.identified & (informative | ~frame.identified.all())
        return Arranged(
            sample,
            first,
            survival,
            pairs,
            frame._replace(identified=identified),
            variables,
            mean,
            features[:, jnp.vstack([pairs.now, pairs.before])].swapaxes(0, 1),
            pairs.standardised(jnp.vstack([own, further])),
            pairs.standardised(shifters),
            pairs.spread(shifters),
        )

    @property
    def _rough_coefficients(self) -> Array:
        given = list(dict(self.coefficients or ()).values())
        return jnp.array([0.0] * (len(self._coefficient_names) - len(given)) + given)

    def _first_stage(
        self, sample: Sample, seen: Array, dummies: Array, controls: Array
    ) -> SieveStage | KernelStage:
        dummies = dummies[:, :0] if self.time_interactions else dummies
        linear = jnp.hstack([dummies, controls, sample["free"][:, : self._early]])
        if self.first_stage == "kernel":
            return KernelStage.build(sample, seen, linear, self.time_interactions, self.bandwidth)
        terms = sieve(seen, sample.mask, self.degree, self.knots * (self.first_stage == "spline"))
        return SieveStage.build(sample, terms, linear, self.time_interactions)

    def _first(self, sample: Sample, stage: SieveStage | KernelStage, weights: Array) -> First:
        slopes, identified, noise = stage.solve(weights)
        early, each = slice(len(slopes) - self._early, None), sample.row_weights(weights)
        known = jnp.append(slopes[early], jnp.exp(each @ sample["log_share"] / each.sum()))
        phi = sample["output"][:, 0] - noise - known @ self._known_inputs(sample).T
        if not self.time_interactions:
            dummies = self._time_dummies(sample)
            phi -= slopes[: dummies.shape[1]] @ dummies.T
        return First(known, identified[early], phi, noise)

    @property
    def _technology(self) -> Technology:
        return Technology(self.technology, len(self._second_inputs))
