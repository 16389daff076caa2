"""How the firms were sampled: their weights, and the clusters within which errors are related."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.linear import reciprocal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """By default every firm has a weight of one, and is a cluster of its own.

    In its methods, `scores` are ... x firms. `weights` are the sampling weights, times those of a
    bootstrap draw if there is one.
    """

    weights: Array | None = None  # firms
    cluster: Array | None = None  # firms: numbers below their count

    @property
    def is_plain(self) -> bool:
        """Whether it is the default."""
        return self.weights is None and self.cluster is None

    @property
    def counts_copies(self) -> bool:
        """Whether `spread` takes a firm of weight 2 for two firms, and so is not `variance`."""
        return self.weights is not None and self.cluster is None

    @property
    def for_errors(self) -> "Sampling":
        """The same, with all that a firm's weight stands for in one cluster."""
        if self.weights is None or self.cluster is not None:
            return self
        return replace(self, cluster=jnp.arange(len(self.weights)))

    def variance(self, scores: Array, weights: Array) -> Array:
        """That of the weighted sum of the scores, for standard errors and tests."""
        return self.for_errors.spread(scores, weights)

    def spread(self, scores: Array, weights: Array) -> Array:
        """The variance that GMM weighs by. Whole weights give what copies of the firms would."""
        return (scores * weights) @ self.pooled(scores, weights).T

    def pooled(self, scores: Array, weights: Array) -> Array:
        """For each firm, the total score of one copy of its cluster."""
        cluster = self.cluster
        if cluster is None:
            return scores

        def totals(values: Array) -> Array:
            return jnp.zeros(values.shape).at[..., cluster].add(values)

        sampled = jnp.ones(len(weights)) if self.weights is None else self.weights
        per_copy = totals(sampled) * reciprocal(totals(weights))
        return (totals(scores * weights) * per_copy)[..., cluster]

    def clusters_among(self, present: Array) -> Array:
        """How many clusters the firms that are `present` belong to."""
        if self.cluster is None:
            return present.sum()
        return jnp.zeros(len(present), bool).at[self.cluster].max(present).sum()


UNWEIGHTED = Sampling()
