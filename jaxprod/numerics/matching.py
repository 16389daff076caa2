"""Nearest-neighbour matching on an estimated propensity score (Abadie and Imbens 2006, 2016)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.single_index import fit_binary, logit_loss
from jaxprod.numerics.status import Status


class Matched(NamedTuple):
    """The mean effect of a treatment, and each row's part in its error."""

    effect: Array  # NaN if the logit failed
    influence: Array  # rows


def match_on_propensity(
    outcome: Array, treated: Array, traits: Array, mask: Array, neighbours: int
) -> Matched:
    """Match every row, with replacement, to the nearest rows of the other group by a logit."""
    ones = jnp.ones((len(mask), 1))
    columns = jnp.hstack([ones, orthonormal_basis(traits, mask)(traits)]) * mask[:, None]
    logit = fit_binary(logit_loss, columns, treated * 1.0, mask * 1.0, jnp.zeros(len(columns.T)))
    index = columns @ logit.x
    score = jax.nn.sigmoid(index)
    groups = (mask & ~treated, mask & treated)
    uses = sum(_uses(score, one, other, neighbours) for one, other in (groups, groups[::-1]))
    signed = jnp.where(treated, 1, -1) * (1 + uses / neighbours) * mask
    effect = signed @ outcome / mask.sum()

    # A row counts once for itself and again whenever it is a match, which resampling would miss.
    cubic = index[:, None] ** jnp.arange(4)
    without, under = (_fitted(cubic, outcome, group) for group in groups)
    surprise = outcome - jnp.where(treated, under, without)
    linear = (under - without + signed * surprise - effect) * mask
    # Estimating the score removes the part of the error that the logit's own equations explain.
    linear -= _fitted(columns * (treated - score)[:, None], linear, mask)
    return Matched(
        jnp.where(logit.status == Status.CONVERGED, effect, jnp.nan), linear / mask.sum()
    )


def _uses(score: Array, seeking: Array, offered: Array, neighbours: int) -> Array:
    """How often each offered row is among the nearest to a seeking one."""
    offers = jnp.where(offered, score, jnp.inf)
    order = jnp.argsort(offers)
    window = jnp.searchsorted(offers[order], score)[:, None] + jnp.arange(-neighbours, neighbours)
    inside = (window >= 0) & (window < len(order))
    rows = order[window % len(order)]
    distance = jnp.where(inside, jnp.abs(offers[rows] - score[:, None]), jnp.inf)
    nearest = jnp.take_along_axis(rows, jnp.argsort(distance, axis=1)[:, :neighbours], axis=1)
    return jnp.zeros(len(score)).at[nearest].add(1.0 * seeking[:, None])


def _fitted(columns: Array, outcome: Array, mask: Array) -> Array:
    gram = (columns.T * mask) @ columns
    return columns @ solve_gram(gram, (outcome * mask) @ columns, jnp.diagonal(gram))[0]
