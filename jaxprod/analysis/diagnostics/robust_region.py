"""The S statistic on a plane of two coefficients, around the solutions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.robust_sets import Projection
from jaxprod.engine.s_statistic import Hypothesis, SStatistic
from jaxprod.errors import OptionError
from jaxprod.options import check_level
from jaxprod.results.fit import Fit

# Along each axis: the points at which the moments are computed, and those that are drawn.
_COMPUTED, _DRAWN = 36, 400
_TOLERANCE, _FAR_OUTSIDE = 0.02, 1e3


class Region(NamedTuple):
    """The set is where `statistics` is below `critical`."""

    names: list[str]
    axes: list[Floats]
    statistics: Floats  # one axis for each coefficient
    critical: float
    solutions: dict[int, Floats]  # by row of `fit.solutions`: those in the picture
    goes_on: bool  # part of the set lies outside the axes


def region(fit: Fit, coefficients: Sequence[str] | None, level: float, reach: float) -> Region:
    """The axes hold whatever of the set lies within `reach` of the estimate."""
    check_level(level)
    robust = fit._robust()
    names = robust.joint[:2] if coefficients is None else list(coefficients)
    if len(set(names)) != 2 or len(names) != 2:
        raise OptionError("A joint set needs two coefficients. For one, see fit.robust_conf_int().")
    places = robust.places(names)
    sets = robust.projections(names, restrictions=2, level=level)
    low, high = np.transpose(
        [
            _limits(each, fit.params[name], fit.std_errors[name], reach)
            for name, each in zip(names, sets, strict=True)
        ]
    )
    points = fit.solutions.iloc[:, places].to_numpy()
    inside = ((points > low) & (points < high)).all(axis=1)
    beyond = [
        first < bottom or last > top
        for each, bottom, top in zip(sets, low, high, strict=True)
        for first, last in each.pieces
    ]
    return Region(
        names,
        list(np.linspace(low, high, _DRAWN).T),
        _statistics(robust.statistic, places, points, low, high),
        float(chdtri(robust.statistic.spare_df + 2, 1 - level)),
        {number: points[number] for number in np.flatnonzero(inside).tolist()},
        any(beyond),
    )


def _limits(found: Projection, estimate: float, error: float, reach: float) -> tuple[float, float]:
    """Of an axis that holds the nearby pieces and the Wald ellipse."""
    bottom = estimate - reach
    top = estimate + reach
    near = [(first, last) for first, last in found.pieces if first < top and last > bottom]
    ends = np.append(near, estimate + 2.5 * np.nan_to_num(error) * np.array([-1, 1]))
    low = max(ends.min(), bottom)
    high = min(ends.max(), top)
    return low - (high - low) / 10, high + (high - low) / 10


def _statistics(
    statistic: SStatistic, places: list[int], solutions: Floats, low: Floats, high: Floats
) -> Floats:
    """A set can be thinner than the grid. The moments are smooth, so they are interpolated."""
    from scipy.interpolate import RectBivariateSpline  # it is slow to import

    axes = np.linspace(low, high, _COMPUTED).T
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    gaps = np.linalg.norm(grid[:, None] - solutions[: len(statistic.seeds)], axis=2)
    starts = statistic.meeting(places, grid, statistic.seeds[gaps.argmin(axis=1)])
    moments, reached = statistic.standardised_at(starts)
    degree = 3
    if not (statistic.is_pinned_by(places) and np.allclose(reached[:, places], grid, atol=1e-6)):
        # Other coefficients are chosen at each point. They may jump, and the moments with them.
        lowest = [
            statistic.descend(Hypothesis(places, point), start, tolerance=_TOLERANCE).statistic
            for point, start in zip(grid.tolist(), starts, strict=True)
        ]
        moments, degree = np.sqrt(lowest)[:, None], 1
    tables = np.minimum(moments, _FAR_OUTSIDE).T.reshape(-1, _COMPUTED, _COMPUTED)
    drawn = np.linspace(low, high, _DRAWN).T
    splines = [RectBivariateSpline(*axes, table, kx=degree, ky=degree) for table in tables]
    return np.sum([spline(*drawn) ** 2 for spline in splines], axis=0)
