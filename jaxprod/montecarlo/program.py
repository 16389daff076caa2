"""One replication as a pure function: simulate, then run every estimator on that panel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.rectangle import to_sample
from jaxprod.data.sample import Sample
from jaxprod.dgp.base import replicate
from jaxprod.numerics.estimate import is_usable
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.replicate.weights import weights_from_key
from jaxprod.results import programs
from jaxprod.results.model import Model

_DRAWS_AT_ONCE = 128


class Protocol(NamedTuple):
    """What is done with each panel."""

    models: tuple[Model, ...]
    bootstrap: int | str | None
    level: float
    in_turn: bool = False  # a batch's replications run one after another, not side by side


def replications(
    protocol: Protocol, shared: Any, numbers: Array, max_steps: Array
) -> tuple[Array, Array]:
    """A row of results for each replication: the fields of `fields_for`, each for all parameters.

    Every estimator's status is in the row, so no replication asks for another pass.
    """
    design, solution, seed = shared

    def one(number: Array) -> Array:
        columns, key = replicate(design, solution, seed, number)
        samples = [to_sample(columns, model.roles()) for model in protocol.models]
        results = [
            _estimate(model, sample, key, protocol)
            for model, sample in zip(protocol.models, samples, strict=True)
        ]
        return jnp.hstack(results).ravel()

    values = jax.lax.map(one, numbers) if protocol.in_turn else jax.vmap(one)(numbers)
    return values, jnp.zeros(len(numbers), jnp.int8)


def _estimate(model: Model, sample: Sample, key: Array, protocol: Protocol) -> Array:
    data, weights = model.prepare(sample), jnp.ones(sample.nfirms)
    found = model.search(data, weights)
    start = jnp.zeros(len(model.parameter_names())) if found is None else found.params[0]
    estimate, influence = programs.estimate(model, data, weights, start)
    usable = is_usable(estimate.status)
    std_error = jnp.sqrt(model.small_sample_factor(sample) * (influence**2).sum(axis=0))
    fields = [
        jnp.where(usable, estimate.params, jnp.nan),
        jnp.where(usable & ~estimate.at_bound, std_error, jnp.nan),
        jnp.full(len(start), estimate.status),
    ]
    if protocol.bootstrap is not None:
        extra = _bootstrap(model, data, estimate.params, sample.nfirms, key, protocol)
        fields.extend(jnp.where(usable, extra, jnp.nan))
    return jnp.stack(fields)


def _bootstrap(
    model: Model, data: Any, params: Array, firms: int, key: Array, protocol: Protocol
) -> Array:
    count = protocol.bootstrap if isinstance(protocol.bootstrap, int) else 1
    data = data if count == 1 else model.prepare_draws(data)

    def batch(numbers: Array) -> Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        weights = jax.vmap(lambda key: weights_from_key(key, "resample", firms))(keys)
        return programs.draw(model, (data, params), weights, MAX_STEPS)[0]

    batches = -(-count // _DRAWS_AT_ONCE)
    numbers = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)
    draws = jax.lax.map(batch, numbers).reshape(-1, len(params))[:count]
    if protocol.bootstrap == "warp":
        return draws
    tails = jnp.array([1 - protocol.level, 1 + protocol.level]) / 2
    return jnp.vstack(
        [
            jnp.nanstd(draws, axis=0, ddof=1),
            jnp.nanquantile(draws, tails, axis=0),
            jnp.isnan(draws).sum(axis=0),
        ]
    )
