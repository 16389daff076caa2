"""From a sample to each firm's stack of equations and instruments."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.dynamic.layout import Layout
from jaxprod.numerics.moments import Moments
from jaxprod.numerics.products import centred
from jaxprod.numerics.sampling import UNWEIGHTED, Sampling

# The roles of instruments that are one column each: of both equations, and of one.
STANDARD_ROLES = ("iv", "iv_difference", "iv_level")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """The regressors are any constant, any period dummies, then the named ones."""

    moments: Moments
    used: Array  # firms x rows
    # Firms x periods x (k + 1): the rows whose residuals are tested for serial correlation.
    tested: Array | None  # None if they are the stack's first
    complete: Array | None  # firms x periods: those that orthogonal deviations are taken over
    centre: Array  # what was taken from the named regressors and output
    dummy_totals: Array  # firms x (constant and dummies), over the level rows
    # Firms x span x variables, if the lagged instruments are yet to be centred and added.
    history: Array | None
    layout: Layout = field(metadata={"static": True})
    sampling: Sampling = UNWEIGHTED

    @property
    def fixed(self) -> int:
        """How many regressors come before the named ones."""
        return self.dummy_totals.shape[1]

    def covariances(self, loadings: Array) -> tuple[Array, Array]:
        """Under H, for each firm's sum of its tested errors times firms x periods `loadings`.

        It gives that sum's variance, and its covariance with each row of the stack.
        """
        if self.complete is None:
            with_stack = loadings @ self.moments.prior[: loadings.shape[1]]
            return (with_stack[:, : loadings.shape[1]] * loadings).sum(axis=1), with_stack
        on_levels = -jnp.diff(jnp.pad(loadings, ((0, 0), (1, 1))), axis=1)
        deviations = _deviations(jnp.where(self.complete, on_levels, jnp.nan)[..., None])[..., 0]
        with_stack = jnp.hstack([jnp.nan_to_num(deviations), on_levels * (self.layout.h == 3)])
        return (on_levels**2).sum(axis=1), with_stack[:, : self.layout.rows]

    def under(self, weights: Array) -> Moments:
        """The moments. Centred instruments are less their means: by period, with time effects."""
        if self.history is None:
            return self.moments
        known = jnp.stack([jnp.nan_to_num(self.history), ~jnp.isnan(self.history)])
        sums = jnp.tensordot(weights, known, (0, 1))
        sums = sums if self.fixed > 1 else sums.sum(axis=1, keepdims=True)
        history = self.history - sums[0] / jnp.where(sums[1] > 0, sums[1], 1)
        return _with_lags(self.moments, history, self.used, self.layout)


def build_equations(
    sample: Sample, layout: Layout, constant: bool, time_effects: bool, centre_lags: bool
) -> Equations:
    """Lay the rows out by calendar. Until the end, NaN marks whatever is undefined."""

    def by_period(values: Array) -> Array:
        return sample.rectangle(values, jnp.nan)[:, layout.lead_in :]

    named = sample.stack("regressors", "output")
    centre = centred(named, sample.mask)[1] * constant
    named = by_period(jnp.where(sample.mask[:, None], named - centre, jnp.nan))
    dummies = np.eye(layout.periods)[:, 1 : layout.periods * time_effects]
    fixed = np.hstack([np.ones((layout.periods, int(constant))), dummies]) + 0 * named[..., :1]
    standard = by_period(sample.stack(*STANDARD_ROLES))

    levels = jnp.concatenate([fixed, named, standard], axis=2)
    transformed = _deviations(levels) if layout.orthogonal else jnp.diff(levels, axis=1)
    stack = jnp.concatenate([transformed[:, : layout.transformed_rows], levels], axis=1)
    columns, standard = jnp.split(stack[:, : layout.rows], [levels.shape[2] - standard.shape[2]], 2)

    is_level = np.arange(layout.rows)[:, None] >= layout.transformed_rows
    applies = np.hstack([is_level | True, ~is_level, is_level])
    counts = [sample[role].shape[1] for role in STANDARD_ROLES]
    standard = jnp.where(np.repeat(applies, counts, axis=1), standard, 0)
    used = ~jnp.isnan(columns[..., -1] + standard.sum(axis=2))
    columns = jnp.where(used[..., None], columns, 0)

    # The constant and the dummies instrument the level equation alone, if there is one.
    own = columns[..., : fixed.shape[2]] * (is_level | ~is_level.any())
    pooled = jnp.where(used[..., None], jnp.concatenate([own, standard], axis=2), 0)
    nothing = jnp.zeros((sample.nfirms, 0)), jnp.zeros(0, int)
    moments = Moments(columns, pooled, *nothing, jnp.asarray(layout.prior()))
    # A simulated sample keeps the firms that have no usable row. They must not enter the means.
    absent = jnp.isnan(named[..., -1:]).all(axis=1, keepdims=True)
    history = jnp.where(absent, jnp.nan, sample.rectangle(sample["gmm"], jnp.nan))
    if not centre_lags:
        moments = _with_lags(moments, history, used, layout)
    tested = complete = None
    if layout.orthogonal:
        complete = ~jnp.isnan(levels).any(axis=2)
        changes = jnp.diff(levels[..., : columns.shape[2]], axis=1)
        tested = jnp.where(jnp.isnan(changes[..., -1:]), 0, changes)
    later = history if centre_lags else None
    return Equations(
        moments, used, tested, complete, centre, own.sum(axis=1), later, layout, sample.sampling
    )


def _deviations(levels: Array) -> Array:
    """Each row less the mean of the later complete ones, scaled to keep the errors' variance."""
    complete = ~jnp.isnan(levels).any(axis=2, keepdims=True)
    ahead = np.triu(np.ones((levels.shape[1],) * 2), 1)[:-1]
    count = ahead @ complete
    deviation = levels[:, :-1] - ahead @ jnp.where(complete, levels, 0) / count
    # What rounding leaves of a variable that never changes must not pass for variation.
    deviation = jnp.where(jnp.abs(deviation) < 1e-13 * jnp.abs(levels[:, :-1]), 0, deviation)
    return jnp.sqrt(count / (count + 1)) * deviation


def _with_lags(moments: Moments, history: Array, used: Array, layout: Layout) -> Moments:
    """Add the GMM-style instruments. A missing value counts as zero."""
    changes = jnp.diff(history, axis=1, prepend=jnp.nan)
    flat = jnp.nan_to_num(jnp.stack([history, changes], axis=2)).reshape(len(history), -1)
    flat = jnp.pad(flat, ((0, 0), (0, 1)))  # the last place is a zero

    collapsed = [lag for lag in layout.lags if lag.collapsed]
    places = np.full((layout.rows, len(collapsed)), flat.shape[1] - 1)
    for column, lag in enumerate(collapsed):
        rows, places_of_lag = layout.cells(lag)
        places[rows, column] = places_of_lag
    rows, single_places = layout.single_cells
    # Lags of a level are nearly collinear, and their steps span the same instruments.
    nearer = np.append(single_places, flat.shape[1] - 1)[layout.nearer_lags]
    return moments._replace(
        pooled=jnp.concatenate([moments.pooled, flat[:, places] * used[..., None]], axis=2),
        single=(flat[:, single_places] - flat[:, nearer]) * used[:, rows],
        row=jnp.asarray(rows),
    )
