"""The pure functions behind every fit and bootstrap.

The first argument of each is static and the others are arrays, as the cache compiles them. A Monte
Carlo study traces them into a program of its own.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.samples.sample import Sample
from jaxprod.engine.model import HasMoments, Model, Quantity, SolvesOnSums
from jaxprod.errors import OptionError
from jaxprod.numerics import backend
from jaxprod.numerics.conditions import Conditions, at_each
from jaxprod.numerics.estimate import Estimate, Solutions, is_usable
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.status import Status

Result = TypeVar("Result")

# Rows times points times unknowns, up to which points are taken side by side.
_FEW_CELLS = 2**20


class Anchor(NamedTuple):
    """What all of a bootstrap's draws share."""

    data: object  # the model's own, for its draws
    solution: ArrayLike  # which they follow
    sampling_weights: ArrayLike | None = None

    def weights(self, drawn: Array) -> Array:
        """The firms' weights in draws."""
        return drawn if self.sampling_weights is None else drawn * self.sampling_weights


def prepare(model: Model, sample: Sample) -> object:
    """Arrange a sample as the model's own data, doing all that no weight changes."""
    return model.prepare(sample)


def search(model: Model, sample: Sample, data: object) -> Solutions | None:
    """The model's solutions on the whole sample."""
    return model.search(data, sample.firm_weights())


def solutions(model: HasMoments, sample: Sample, data: object) -> Solutions | None:
    """The same, before the screens."""
    return model._solutions(model._at_sample(data), sample.firm_weights())


def reduce(model: SolvesOnSums[object], sample: Sample, data: object) -> object:
    """The sums of the whole sample, whose shapes do not depend on its size."""
    assert isinstance(model, HasMoments)
    return model._reduce(model._at_sample(data), sample.firm_weights())


def search_sums(model: SolvesOnSums[object], sums: object) -> Solutions | None:
    """The model's solutions on the whole sample, from the sums that `reduce` gave."""
    return model._search_sums(sums)


def conditions(
    model: HasMoments, sample: Sample, data: object, solutions: Array, moves: Array, wanted: Array
) -> tuple[Conditions, Inference | None]:
    """What the screens need of each `wanted` solution; and `infer` at the last, if it is a root."""
    assert isinstance(model, Model)
    weights = sample.firm_weights()
    found, root = at_each(
        partial(model._conditions, model._at_sample(data), weights, screening=True),
        solutions,
        moves,
        wanted,
    )
    if root is None:
        return found, None
    status = jnp.where(root.confirmed, Status.CONVERGED, Status.NOT_CONVERGED)
    estimate = Estimate(root.params, status, state=root.state).settled()
    cov = sample.sampling.variance(root.influence, weights) * model.small_sample_factor(sample)
    return found, Inference(estimate, root.influence.T, cov, arrays={"pairs": root.pairs})


def conditions_to_test(
    model: HasMoments, sample: Sample, data: object, solutions: Array, moves: Array
) -> Conditions:
    """What a robust test needs of each of a few points."""
    at = partial(model._conditions, model._at_sample(data), sample.firm_weights(), screening=False)
    if len(sample.firm) * moves.size <= _FEW_CELLS:
        return jax.vmap(at)(solutions, moves)
    return jax.lax.map(lambda each: at(*each), (solutions, moves))


def infer(model: Model, sample: Sample, data: object, solution: Array) -> Inference:
    """The estimate at a solution, and all that goes with it."""
    inference = model.infer(sample, data, solution)
    count = len(model.parameter_names())
    if inference.estimate.params.shape != (count,):
        raise OptionError(
            f"{type(model).__name__} names {count} parameters, but its estimate has "
            f"shape {inference.estimate.params.shape}. Make parameter_names and estimate agree."
        )
    return inference._replace(estimate=inference.estimate.settled())


def infer_found(
    model: Model, sample: Sample, data: object, found: Solutions | None, number: ArrayLike
) -> Inference:
    """`infer` at one of the distinct solutions of a search, if there was one."""
    if found is None:
        return infer(model, sample, data, jnp.zeros(len(model.parameter_names())))
    # Number 0 is the first, even if all failed.
    place = jnp.where(number == 0, 0, jnp.argmax(jnp.cumsum(found.distinct) > number))
    if found.groundwork is not None and isinstance(model, HasMoments):
        data = model._with_groundwork(data, jax.tree.map(itemgetter(place), found.groundwork))
    return infer(model, sample, data, found.solution[place])


def prepare_draws(model: Model, data: object, solution: Array) -> object:
    """The model's data for a bootstrap around a solution."""
    return model.centre_draws(model.prepare_draws(data), solution)


def prepare_for_draws(model: Model, sample: Sample, solution: Array) -> object:
    """`prepare` and `prepare_draws` in one."""
    return prepare_draws(model, prepare(model, sample), solution)


def draw(model: Model, anchor: Anchor, weights: Array, max_steps: Array) -> tuple[Array, Array]:
    """For each row of `weights`: the parameters, then any state, NaN if it failed; the status."""

    def one(weights: Array) -> Estimate:
        return model.draw(anchor.data, weights, jnp.asarray(anchor.solution), max_steps).settled()

    each = partial(backend.for_each, one) if model._draws_in_turn else jax.vmap(one)
    return _unless_failed(each(anchor.weights(weights)))


def reduce_draws(
    model: SolvesOnSums[object], anchor: Anchor, weights: Array
) -> tuple[object, Array]:
    """The part of `draw` that touches the rows: each one's sums, and its start."""
    start = jnp.asarray(anchor.solution)
    return jax.vmap(lambda each: (model._reduce(anchor.data, each), start))(anchor.weights(weights))


def solve_draws(
    model: SolvesOnSums[object], _: None, reduced: tuple[object, Array], max_steps: Array
) -> tuple[Array, Array]:
    """The rest of `draw`, from what `reduce_draws` gave."""

    def one(sums: object, start: Array) -> Estimate:
        return model._draw_sums(sums, start, max_steps).settled()

    return _unless_failed(jax.vmap(one)(*reduced))


def by_row(asked: tuple[Model, Quantity], sample: Sample, solution: Array) -> Array:
    """Each row's log productivity, the same less the first stage's residual, or elasticities."""
    model, quantity = asked
    if quantity == "elasticities":
        return model.elasticities(sample, solution)
    return model.productivity(sample, solution, quantity == "productivity")


def stages_for_rows(asked: tuple[Model, Quantity], sample: Sample) -> dict[int, object]:
    """What `by_row` would prepare again for every batch of draws."""
    return asked[0]._stages_for(asked[1], sample)


def by_row_of_draws(
    asked: tuple[Model, Quantity], sample: Sample, weights: Array, solutions: Array
) -> Array:
    """`by_row` for each of some draws."""

    def one(weights: Array, solution: Array) -> Array:
        return by_row(asked, replace(sample, weights=weights), solution)

    return jax.vmap(one)(weights, solutions)


def surface(model: Model, data: object, solution: Array, points: Array) -> Array:
    """The model's criterion at each row of `points`."""
    return jax.lax.map(model.criterion(data, solution), points, batch_size=32)


def apply(function: Callable[..., Result], *arguments: object) -> Result:
    """A function that needs no model."""
    return function(*arguments)


def for_each(asked: tuple[Callable[..., Result], Hashable], *arguments: object) -> Result:
    """Another program for a batch of samples. Every array but a scalar has an axis for them."""
    function, static = asked
    axes = jax.tree.map(lambda each: 0 if jnp.ndim(each) else None, arguments)
    return jax.vmap(partial(function, static), axes)(*arguments)


def _unless_failed(drawn: Estimate) -> tuple[Array, Array]:
    values = drawn.params
    if drawn.state is not None:
        values = jnp.hstack([values, jax.vmap(jnp.ravel)(drawn.state)])
    status = jnp.asarray(drawn.status)
    return jnp.where(is_usable(status)[:, None], values, jnp.nan), status
