"""A regression's variation, split into that within firms and that between them."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.absorbing import Absorbed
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
    absorbed: Absorbed | None  # only the within regression allows for them
    mask: Array
    # Where spells take the place of firms: each row's whole firm, and its sampling weight.
    wholes: tuple[Absorbed, Array] | None = None
    owner: Array | None = None  # each spell's firm

    @staticmethod
    def build(sample: Sample, dummies: Array) -> "Components":
        """Demean once: a firm's weight does not change its own means."""
        named = sample.stack("regressors", "output")
        columns, centre = centred(jnp.hstack([dummies, named]), sample.mask)
        sums = jax.ops.segment_sum(columns, sample.firm, sample.nfirms)
        means = sums / jnp.maximum(sums[:, :1], 1)
        deviations, wholes = columns - means[sample.firm], None
        if sample.owner is not None:
            firms = Absorbed(sample.owner[sample.firm], sample.nfirms)
            wholes = firms, sample.row_weights(sample.firm_weights())
            deviations = firms.within(columns.T, wholes[1]).T
        within = Products(deviations * sample.mask[:, None], sample.firm, sample.nfirms)
        between = Products(means, jnp.arange(sample.nfirms), sample.nfirms)
        centre = centre[dummies.shape[1] :]
        rows, absorbed = sums[:, 0], sample.absorbed()
        return Components(
            within, between, rows, centre, absorbed, sample.mask, wholes, sample.owner
        )

    @property
    def nuisance(self) -> int:
        """How many columns come before the regressors."""
        return self.within.rows.shape[1] - len(self.centre)

    def with_blocks(self) -> "Components":
        """The same, with each firm's cross-products stored so that draws are faster."""
        if self.absorbed is not None:
            return self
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
        yardstick = self.yardstick(within, weights)
        if self.absorbed is not None:
            each = weights[self.within.group] * self.mask
            left = self.absorbed.removed_after(self._demeaned, self.within.rows.T, each)
            within = (left * each) @ left.T
        return LeastSquares.of(within, yardstick)

    def _demeaned(self, values: Array) -> Array:
        """k x rows `values`, less each firm's means."""
        plain = Absorbed(self.within.group, len(self.rows)), 1.0 * self.mask
        firms, weights = self.wholes or plain
        return firms.within(values, weights) * self.mask

    def variances(self, weights: Array) -> tuple[Array, Array]:
        """Of the firm effect and of the error, by Swamy and Arora's method as in `xtreg, re`."""
        present = weights * (self.rows > 0)
        firms = present.sum()
        within = self.fixed_effects(weights)
        means = self.between.gram(weights)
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

    def tests(self, sample: Sample) -> "OrderedDict[str, Array]":
        """Whether there are firm effects, and whether they are unrelated to the regressors."""
        if self.absorbed is not None or self.wholes is not None:
            return OrderedDict()
        sampled = sample.firm_weights()
        sampling = sample.sampling
        clusters = sample._clusters()
        rows = self.rows.sum()
        firms = (self.rows > 0).sum()
        gls = self.gls_weights(sampled)
        inside = self.within.gram(sampled)
        across = self.between.gram(sampled * gls)
        everything = inside + self.between.gram(sampled * self.rows)
        grams = jnp.stack([everything, inside + across, inside, across])
        yardstick = self.yardstick(inside, sampled)
        _, kept, (pooled, random, within, between) = jax.vmap(LeastSquares.of, (0, None))(
            grams, yardstick
        )
        rank = kept.sum(axis=1)
        effects = firms + rank[2] - rank[0]
        spare = rows - firms - rank[2]
        # The restriction that within and between slopes agree, judged by random effects' variance.
        hausman = (random - within - between) / (random / (rows - rank[1]))

        count = len(inside) - 1
        twice = np.array([*range(count), *range(count + 1)])
        own = np.array([*[True] * count, *[False] * count, True])

        def contrast(weights: Array) -> Estimate:
            # Mundlak's regression: the firms' means join as further columns. Their slopes are those
            # between firms less those within, wherever both exist, whichever column is passed over.
            inside = self.within.gram(weights)
            across = self.between.gram(weights * gls)
            gram = across[np.ix_(twice, twice)] + inside[np.ix_(twice, twice)] * np.outer(own, own)
            slopes = LeastSquares.of(gram, yardstick[twice]).slopes
            return Estimate(slopes[count + self.nuisance :])

        gap = clustered(contrast, sampled, clusters / (clusters - 1), sampling)
        # The first two tests need errors of one variance, which weights rule out.
        known = jnp.isfinite(gls).all()
        unweighted = sampling.weights is None
        statistic = (pooled - within) / effects / (within / spare)
        return OrderedDict(
            firm_effects=f_ratio(statistic, effects, spare, unweighted),
            hausman=chi_squared(hausman, rank[2] + rank[3] - rank[1], known & unweighted),
            hausman_robust=chi_squared(*wald(gap.estimate.params, gap.cov), known),
        )
