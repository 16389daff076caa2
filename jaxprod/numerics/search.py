"""The fixed set of starts, and the order of the solutions at which they end."""

from collections.abc import Sequence
from functools import cache
from itertools import count, islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtri, ndtri

from jaxprod.numerics.estimate import Solutions, is_usable
from jaxprod.numerics.solver import Chart
from jaxprod.numerics.status import Status

_STARTS_PER_ELASTICITY = 32
_MOST_STARTS = 128
# Two ends this close in the chart, relative to their distance from its centre, are one solution.
_SAME_SOLUTION = 1e-4
_ROOT_STATISTIC = 1e-8
# At the usual 5%, one sample in twenty would lose its true solution to a false one that passes.
_HANSEN_LEVEL = 0.001


def starting_values(
    chart: Chart,
    places: Sequence[int],
    each: int = _STARTS_PER_ELASTICITY,
    box: ArrayLike = (0, 1),
) -> Array:
    """Starts x d coefficients, without randomness. Those at the `places` vary.

    The first start is the chart's centre. Half of the rest fill the `box` of their
    ranges. The others have Cauchy tails in the chart, to reach remote solutions.

    The other coefficients always start at the centre. A remote value for a dummy gives its group
    a stretch of a polynomial to itself, which fits a little better and means nothing.
    """
    half = min(each * len(places), _MOST_STARTS) // 2
    uniform = halton(half, len(places) + 1)
    cauchy = ndtri(uniform[:, :-1]) / ndtri((1 + uniform[:, -1:]) / 2)
    low, high = np.transpose(box)
    spread = np.eye(len(chart.centre))[list(places)]  # from those to all
    varies = spread.any(axis=0)
    in_box = jnp.where(varies, (low + (high - low) * uniform[1:, :-1]) @ spread, chart.centre)
    remote = chart.centre + cauchy @ spread @ chart.matrix.T * varies
    return jnp.vstack([chart.centre, in_box, remote])


def rank_solutions(
    *,
    params: Array,
    points: Array,
    status: Array,
    criterion: Array,
    admissible: Array,
    persistence: Array,
    wants_root: bool,
    accepted: Array | bool = True,
    state: Array | None = None,
    first_step: Array | None = None,
    groundwork: object = None,
) -> Solutions:
    """Order the ends of a search, and mark the distinct solutions. `screened` may go on from here.

    Roots come first, if roots are wanted: admissible ones, then the most persistent. With more
    moments than coefficients, the minima that are `accepted` take the place of roots.
    Everything else follows by its criterion, with the starts that reached nothing last.
    """
    root = (status == Status.CONVERGED) & wants_root & accepted
    # A flat minimum competes: if it is the lowest, the fit must say it is not identified.
    arrived = is_usable(status) | (status == Status.NOT_IDENTIFIED)
    tier = jnp.where(root, jnp.where(admissible, 0, 1), jnp.where(arrived, 2, 3))
    order = jnp.lexsort((jnp.where(root, -persistence, criterion), tier))

    points = points[order]
    solved = is_usable(status[order])
    gaps = jnp.linalg.norm(points[:, None] - points, axis=-1)
    same = gaps < _SAME_SOLUTION * (1 + jnp.linalg.norm(points, axis=-1))
    repeated = jnp.tril(same & solved, -1).any(axis=1)
    first = jnp.arange(len(order)) == 0
    if first_step is not None:  # several of its minima may lead to one solution
        first_step = jnp.where(same & solved, first_step[order], jnp.inf).min(axis=1)
    return Solutions(
        params=params[order],
        status=status[order],
        criterion=criterion[order],
        admissible=admissible[order],
        persistence=persistence[order],
        candidate=root[order] if wants_root else first & solved,
        distinct=solved & ~repeated,
        state=None if state is None else state[order],
        first_step=first_step,
        groundwork=jax.tree.map(lambda each: each[order], groundwork),
    )


def not_rejected(hansen: Array, df: Array, most_df: int) -> Array:
    """Whether Hansen's test passes. With no degree of freedom, whether there is a root."""
    critical = np.append(_ROOT_STATISTIC, chdtri(np.arange(1, most_df + 1), _HANSEN_LEVEL))
    return hansen < jnp.asarray(critical)[jnp.maximum(df, 0).astype(int)]


@cache
def halton(points: int, dimensions: int) -> NDArray[np.float64]:
    """Points x dimensions that fill the unit cube evenly."""
    # scipy.stats.qmc has this sequence, but importing scipy.stats adds half a second to each run.
    primes = (n for n in count(2) if all(n % divisor for divisor in range(2, n)))
    bases = np.array(list(islice(primes, dimensions)), dtype=float)
    place = bases ** np.arange(points.bit_length())[:, None]
    digits = np.arange(1, points + 1)[:, None, None] // place % bases
    return np.asarray((digits / (place * bases)).sum(axis=1))
