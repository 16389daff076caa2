"""The criterion on a line or a plane of coefficients, through the solutions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.solving import criterion_at
from jaxprod.errors import OptionError, suggestion
from jaxprod.results.fit import Fit

_POINTS = {1: 400, 2: 80}


class Surface(NamedTuple):
    """Over one or two coefficients. Any others move with them, to pass through the solutions."""

    names: list[str]
    axes: list[Floats]
    values: Floats  # one axis for each coefficient
    solutions: dict[int, Floats]  # by row of `fit.solutions`: those that lie on the surface


def searched(fit: Fit) -> dict[str, int]:
    """The parameters that the criterion is a function of, and their places in a solution."""
    estimate = fit._inference.estimate
    if fit._found is None or fit._status.failed:
        return {}
    names = enumerate(fit.model.criterion_names())
    places = {
        n: fit._names.index(n) if estimate.state is None else at
        for at, n in names
        if n in fit._names
    }
    # A parameter that is reported in other terms than it is solved in would mislabel its axis.
    return {n: at for n, at in places.items() if np.isclose(estimate.solution[at], fit.params[n])}


def surface(fit: Fit, coefficients: Sequence[str] | None, reach: float = 2.0) -> Surface:
    """By default, over the first two that the search solves for."""
    places, found = searched(fit), fit._found
    if not places or found is None:
        raise OptionError(f"This {fit._method} fit has no searched criterion to draw.")
    names = list(places)
    shown = names[:2] if coefficients is None else list(coefficients)
    for name in set(shown) - set(names):
        raise OptionError(f"The criterion does not take {name!r}. {suggestion(name, names)}")
    if not 0 < len(shown) == len(set(shown)) <= 2:
        raise OptionError("coefficients must list one or two names.")

    points = np.asarray(found.solution)[np.asarray(found.distinct)]
    place = [places[name] for name in shown]
    chosen = points[fit._solution]
    moves = points - chosen
    near = [n for n, move in enumerate(moves) if np.abs(move[place]).max() < reach]
    through = [n for n in near if n != fit._solution][: len(shown)]
    slopes = np.linalg.pinv(moves[through][:, place]) @ moves[through]
    slopes[:, place] = np.eye(len(place))
    near = [n for n in near if np.allclose(moves[n, place] @ slopes, moves[n], atol=1e-6)]

    low = np.minimum(points[near].min(axis=0), 0)
    high = np.maximum(points[near].max(axis=0), 1)
    axes = list(
        np.linspace(low - (high - low) / 8, high + (high - low) / 8, _POINTS[len(place)]).T[place]
    )
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    everywhere = chosen + (grid.reshape(-1, len(place)) - chosen[place]) @ slopes
    solution = np.asarray(fit._inference.estimate.solution)
    values = criterion_at(fit.model, fit._selection.sample, solution, everywhere)
    return Surface(
        shown,
        axes,
        values.reshape(grid.shape[:-1]),
        {n: points[n, place] for n in near},
    )
