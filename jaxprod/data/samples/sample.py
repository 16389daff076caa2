"""The arrays that a pure estimator sees."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.sampling import UNWEIGHTED, Sampling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """A panel's usable rows in long form, sorted by firm and period. A JAX pytree.

    `sample["free"]` is the rows x k array of a role. Every value is finite. A row where `mask`
    is false must not count: `row_weights` gives it zero. A model's `optional_roles` are the
    exception: they are NaN where undefined, and hold whatever is known in masked rows too.
    """

    variables: dict[str, Array]  # role -> rows x k
    firm: Array  # rows: 0 .. nfirms - 1
    period: Array  # rows: 0 .. nperiods - 1
    mask: Array  # rows
    lag: Array  # rows: the same firm's row one period earlier, or -1
    linked: Array  # pairs: the rows that have a lag
    nfirms: int = field(metadata={"static": True})
    nperiods: int = field(metadata={"static": True})
    # For each period, the time since the first. Empty if they follow each other without a gap.
    calendar: tuple[int, ...] = field(default=(), metadata={"static": True})
    # No row counts until this much time has passed since the first period.
    lead_in: int = field(default=0, metadata={"static": True})
    # The rows are one firm's time series, and each has a number of its own in `firm`.
    one_series: bool = field(default=False, metadata={"static": True})
    # firms: set only where `productivity` and `elasticities` are asked about a bootstrap draw
    weights: Array | None = None
    sampling: Sampling = UNWEIGHTED
    # The role "absorb" numbers the levels of fixed effects below this.
    nlevels: int = field(default=0, metadata={"static": True})
    # firms x 2: it exists before its first observed row, and after its last, as in another group
    lives_unseen: Array | None = None
    # firms: set if these are spells, to the number of the firm that each is a part of
    owner: Array | None = None
    # By step: earlier stages that were prepared once, for the rows of many draws.
    stages: dict[int, object] | None = None
    # Set for a cell that takes a larger one's standard size: its firms, rows and pairs.
    room: tuple[int, int, int] | None = field(default=None, metadata={"static": True})

    def __getitem__(self, role: str) -> Array:
        return self.variables[role]

    def stack(self, *roles: str) -> Array:
        """The columns of several roles, side by side."""
        return jnp.hstack([self.variables[role] for role in roles])

    def firm_weights(self) -> Array:
        """Those of the draw that the sample stands for; by default sampling weights, or ones."""
        weights = self.sampling.weights if self.weights is None else self.weights
        return jnp.ones(self.nfirms) if weights is None else weights

    def absorbed(self) -> Absorbed | None:
        """Each row's level, if the model absorbs fixed effects."""
        return (
            Absorbed(self["absorb"][:, 0].astype("int32"), self.nlevels) if self.nlevels else None
        )

    def row_weights(self, weights: Array) -> Array:
        """Spread one weight per firm over the rows."""
        return weights[self.firm] * self.mask

    def counts(self) -> tuple[Array, Array, Array]:
        """The rows, firms and periods that the mask leaves."""
        firms = jnp.zeros(self.nfirms, bool).at[self.firm].max(self.mask)
        periods = jnp.zeros(self.nperiods, bool).at[self.period].max(self.mask)
        return self.mask.sum(), firms.sum(), periods.sum()

    def _clusters(self) -> Array:
        """How many the mask leaves. By default they are the firms."""
        firms = jnp.zeros(self.nfirms, bool).at[self.firm].max(self.mask)
        return self.sampling.clusters_among(firms)

    def _absorbed_coefficients(self) -> Array | int:
        """What absorbed effects add to the constant. Those within one cluster each do not count."""
        if (absorbed := self.absorbed()) is None:
            return 0
        cluster = self.firm if self.sampling.cluster is None else self.sampling.cluster[self.firm]
        of_level = (
            jnp.zeros(self.nlevels, cluster.dtype).at[absorbed.level].max(cluster * self.mask)
        )
        nested = ((cluster == of_level[absorbed.level]) | ~self.mask).all()
        return jnp.where(nested, 0, absorbed.present(self.mask) - 1)

    def _absorbed_factor(self) -> Array | int:
        """By how much those effects shrink the residuals' variance."""
        if not self.nlevels:
            return 1
        return self.mask.sum() / (self.mask.sum() - self._absorbed_coefficients())

    def _extent(self) -> tuple[Array, Array]:
        """How many rows and pairs come before any padding, whose rows are their own lags."""
        real = self.lag != jnp.arange(len(self.lag))
        return real.sum(), real[self.linked].sum()

    @property
    def span(self) -> int:
        """The periods from the first to the last, counting those without rows."""
        return self.calendar[-1] + 1 if self.calendar else self.nperiods

    def elapsed(self) -> Array:
        """For each row, the time since the first period."""
        return jnp.asarray(np.array(self.calendar))[self.period] if self.calendar else self.period

    def rectangle(self, values: Array, absent: float) -> Array:
        """Lay rows x k values out as firms x span x k."""
        empty = jnp.full((self.nfirms, self.span, *values.shape[1:]), absent, values.dtype)
        return empty.at[self.firm, self.elapsed()].set(values, unique_indices=True)

    def period_dummies(self) -> Array:
        """A dummy for each period, as rows x periods."""
        return jax.nn.one_hot(self.period, self.nperiods)


def following(sample: Sample) -> Sample:
    """The sample with only the rows that follow a usable row."""
    return replace(sample, mask=sample.mask & (sample.lag >= 0) & sample.mask[sample.lag])


def time_dummies(sample: Sample, wanted: bool) -> Array:
    """Rows x indicators of every period but the first; no columns unless they are `wanted`."""
    return sample.period_dummies()[:, 1:] if wanted else jnp.zeros((len(sample.firm), 0))
