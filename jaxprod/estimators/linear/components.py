"""A regression's variation, split into that within firms and that between them."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import chi_squared, clustered, f_ratio
from jaxprod.numerics.linear import partial_out, wald
from jaxprod.numerics.products import Products, centred


class LeastSquares(NamedTuple):
    """The last column on all the others."""

    slopes: Array
    kept: Array
    rss: Array

    @staticmethod
    def of(gram: Array, yardstick: Array) -> "LeastSquares":
        """Solve from cross-products."""
        slopes, kept, rest = partial_out(gram, len(gram) - 1, yardstick)
        return LeastSquares(slopes[:, 0], kept, rest[0, 0])


class Components(NamedTuple):
    """The columns are a constant, then period dummies, k regressors and output, all centred."""

    within: Products  # each row less its firm's mean
    between: Products  # each firm's mean
    rows: Array  # firms
    centre: Array  # k + 1: what was taken from the regressors and output

    @staticmethod
    def build(sample: Sample, dummies: Array) -> "Components":
        """Demean once: a firm's weight does not change its own means."""
        named = sample.stack("regressors", "output")
        columns, centre = centred(jnp.hstack([dummies, named]), sample.mask)
        sums = jax.ops.segment_sum(columns, sample.firm, sample.nfirms)
        means = sums / jnp.maximum(sums[:, :1], 1)
        within = Products(
            columns - means[sample.firm] * sample.mask[:, None], sample.firm, sample.nfirms
        )
        between = Products(means, jnp.arange(sample.nfirms), sample.nfirms)
        return Components(within, between, sums[:, 0], centre[dummies.shape[1] :])

    @property
    def nuisance(self) -> int:
        """How many columns come before the regressors."""
        return self.within.rows.shape[1] - len(self.centre)

    def with_blocks(self) -> "Components":
        """The same, faster under many weightings."""
        return self._replace(within=self.within.with_blocks(), between=self.between.with_blocks())

    def means(self, weights: Array) -> Array:
        """Each column's mean over the rows. As in Stata, standard errors treat it as known."""
        totals = jax.lax.stop_gradient(weights * self.rows) @ self.between.rows
        return totals / totals[0]

    def yardstick(self, within: Array, weights: Array) -> Array:
        """Each column's total variation, beside which its `within` variation may be nothing."""
        return jnp.diagonal(within) + (weights * self.rows) @ self.between.rows**2

    def fixed_effects(self, weights: Array) -> LeastSquares:
        """The within regression."""
        within = self.within.gram(weights)
        return LeastSquares.of(within, self.yardstick(within, weights))

    def variances(self, weights: Array) -> tuple[Array, Array]:
        """Of the firm effect and of the error, by Swamy and Arora's method as in `xtreg, re`."""
        present = weights * (self.rows > 0)
        firms, within, means = (
            present.sum(),
            self.fixed_effects(weights),
            self.between.gram(weights),
        )
        between = LeastSquares.of(means, self.yardstick(self.within.gram(weights), weights))
        error = within.rss / (weights @ self.rows - firms - within.kept.sum())
        mean_inverse = present @ (1 / jnp.maximum(self.rows, 1)) / firms
        spare = firms - between.kept.sum()
        effect = jnp.maximum(between.rss / spare - error * mean_inverse, 0)
        return jnp.where(spare > 0, effect, jnp.nan), error

    def gls_weights(self, weights: Array) -> Array:
        """What random effects weighs each firm's mean by. Standard errors treat it as known."""
        effect, error = self.variances(jax.lax.stop_gradient(weights))
        return self.rows * error / (error + self.rows * effect)

    def tests(self) -> "OrderedDict[str, Array]":
        """Whether there are firm effects, and whether they are unrelated to the regressors."""
        ones = jnp.ones(len(self.rows))
        rows, firms, gls = self.rows.sum(), (self.rows > 0).sum(), self.gls_weights(ones)
        inside, across = self.within.gram(ones), self.between.gram(gls)
        grams = jnp.stack([inside + self.between.gram(self.rows), inside + across, inside, across])
        yardstick = self.yardstick(inside, ones)
        _, kept, (pooled, random, within, between) = jax.vmap(LeastSquares.of, (0, None))(
            grams, yardstick
        )
        rank = kept.sum(axis=1)
        effects, spare = firms + rank[2] - rank[0], rows - firms - rank[2]
        # The restriction that within and between slopes agree, judged by random effects' variance.
        hausman = (random - within - between) / (random / (rows - rank[1]))

        def contrast(weights: Array) -> Estimate:
            pair = jnp.stack([self.within.gram(weights), self.between.gram(weights * gls)])
            slopes = jax.vmap(LeastSquares.of, (0, None))(pair, yardstick).slopes
            return Estimate(((slopes[0] - slopes[1]) * kept[2] * kept[3])[self.nuisance :])

        gap = clustered(contrast, ones, firms / (firms - 1))
        known = jnp.isfinite(gls).all()
        return OrderedDict(
            firm_effects=f_ratio((pooled - within) / effects / (within / spare), effects, spare),
            hausman=chi_squared(hausman, rank[2] + rank[3] - rank[1], known),
            hausman_robust=chi_squared(*wald(gap.estimate.params, gap.cov), known),
        )
