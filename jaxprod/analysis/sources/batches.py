"""One statistic over all draws: on a CPU's cores in NumPy, or traced by JAX for an accelerator.

On a CPU, XLA sorts ten times slower than NumPy, and would take longer to compile than to run.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxprod.compiling import cache
from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.machine import usable_devices
from jaxprod.numerics import backend
from jaxprod.replicate.threads import side_by_side

# From a weight for each row, and the quantities on those rows, to some numbers. It takes its
# functions from `numerics.arrays.namespace`, and changes no array in place.
Statistic: TypeAlias = Callable[..., Floats]


class Batch(NamedTuple):
    """Some draws. A draw's rows are put together when it is asked for, so they stay in cache."""

    places: Indices  # among the bootstrap's
    rows: int
    assemble: Callable[[int], tuple[Floats, list[Floats]]]
    sampled: Floats | None = None  # the rows' sampling weights

    def draw(self, number: int) -> list[Floats]:
        """The rows' weights in one of them, then the quantities."""
        weights, quantities = self.assemble(number)
        return [weights if self.sampled is None else weights * self.sampled, *quantities]


def over_draws(statistic: Statistic, batches: Iterable[Batch], draws: Floats) -> None:
    """Write the figures of each batch's draws into their rows of `draws`."""
    figures = partial(_in_numpy, statistic) if backend.on_cpu() else _Compiled(statistic)
    with cache.scope():
        for batch in batches:
            draws[batch.places] = figures(batch)


def _in_numpy(statistic: Statistic, batch: Batch) -> Floats:
    numbers = range(len(batch.places))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array(
            side_by_side(lambda each: statistic(*batch.draw(each)), numbers, batch.rows)
        )


class _Compiled:
    """Under `vmap`. The data that it closes over become arguments, so no cached code holds any."""

    def __init__(self, statistic: Statistic) -> None:
        self._statistic = statistic
        self._run: Callable[..., Array] | None = None
        self._size = 0

    def __call__(self, batch: Batch) -> Floats:
        count = len(batch.places)
        self._size = self._size or count  # only the last batch is shorter
        draws = side_by_side(batch.draw, (n % count for n in range(self._size)), batch.rows)
        stacked = [np.array(each) for each in zip(*draws, strict=True)]
        if self._run is None:
            traced = jax.make_jaxpr(self._statistic)(*draws[0])
            data = list(map(np.asarray, traced.consts))
            data = cache.on_devices(data, usable_devices()[:1], split=False)
            self._run = partial(cache.run, _of_each, traced.jaxpr, data)
        return np.asarray(self._run(*stacked))[:count]


def _of_each(statistic: Jaxpr, data: Sequence[Array], *draws: Array) -> Array:
    return jax.vmap(partial(jax.core.eval_jaxpr, statistic, data))(*draws)[0]
