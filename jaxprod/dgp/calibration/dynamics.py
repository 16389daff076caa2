"""How productivity and the inputs move together: a stationary vector autoregression.

The variables are productivity, then those that are set a period ahead, then the others. Two
restrictions are the timing that every estimator here assumes. Productivity follows its own lag
alone, and what is set a period ahead does not respond to its innovation. All else is as in the
data's covariances: within a period, between consecutive ones, and within firms. For the last, firms
differ permanently in size, which moves their inputs and not their productivity.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from jaxprod.data.panels.panel import Floats, Indices

# What measured productivity holds beside an AR(1).
Admixture: TypeAlias = Literal["nothing", "noise", "firm effects"]

MOST_PERSISTENCE = 0.99
_LARGEST_ROOT = 0.999
# Of the covariances over two periods, within one, and within firms.
_WEIGHTS = 1, 10, 3
_RIDGE, _MOST_STEPS = 1e-3, 200
# A combination of standardised variables with less variance than this is a constant.
_NO_VARIANCE = 1e-8
# Noise or firm effects may take this share of the most that the data's covariances leave room for.
_SHARE_OF_ROOM = 0.9


class Dynamics(NamedTuple):
    """z = transition @ (z a period earlier) + shocks @ normal draws, around a firm's own mean."""

    transition: Floats  # n x n
    shocks: Floats  # n x n
    covariance: Floats  # n x n: of z
    effects: Floats  # n x 2: how the firm's size, and its effect, move that mean
    noise_variance: float  # what was taken out of measured productivity

    @property
    def total_covariance(self) -> Floats:
        """The covariance of the variables, including that of their firm effects."""
        return self.covariance + self.effects @ self.effects.T


class Within(NamedTuple):
    """The covariance of deviations from each firm's mean, and what it is made of."""

    covariance: Floats
    # For each distance in time, its weight in the covariance of a row with its firm's mean.
    distances: Floats

    @staticmethod
    def measured(values: Floats, firm: Indices, period: Indices) -> "Within":
        """Measure these moments in the data, from rows x n values."""
        present = np.zeros((firm.max() + 1, period.max() + 1))
        present[firm, period] = 1
        share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
        means = np.zeros((len(present), values.shape[1]))
        np.add.at(means, firm, values * share[firm, period, None])
        pairs = share.T @ present / len(values)
        distances = np.array([np.trace(pairs, each) for each in range(len(pairs))])
        return Within(_covariance(values - means[firm]), distances)

    def of(self, transition: Floats, covariance: Floats) -> Floats:
        """What an autoregression would give on the same rows."""
        left = (1 - self.distances[0]) * covariance
        lagged = covariance
        for weight in self.distances[1:]:
            lagged = transition @ lagged
            left -= weight * (lagged + lagged.T)
        return np.asarray(left)


def fit_dynamics(
    values: Floats,
    firm: Indices,
    period: Indices,
    predetermined: int,
    admixture: Admixture,
    rho: float | None,
) -> Dynamics:
    """From rows x n values of mean zero, sorted by firm and period.

    `rho` is productivity's persistence, if the fit has estimated one.
    """
    count = values.shape[1]
    scale = values.std(axis=0)
    joint = _two_periods(values / scale, follows(firm, period))
    within = Within.measured(values / scale, firm, period)
    if rho is None:
        rho = _persistence(joint, admixture)
    effects, noise = np.zeros(count), 0.0
    if admixture == "noise":
        noise = _noise_variance(joint, rho)
        joint[[0, count], [0, count]] -= noise
        within.covariance[0, 0] -= noise * (1 - within.distances[0])
    elif admixture == "firm effects":
        effects = _firm_effects(joint, rho)
        joint -= np.outer(np.tile(effects, 2), np.tile(effects, 2))

    transition, shocks, size = _matched(joint, within, 1 + predetermined, rho)
    covariance = solve_discrete_lyapunov(transition, shocks @ shocks.T)
    # New units make the spreads exact, and keep the timing.
    units = scale * np.sqrt(np.diag(joint)[:count] / (np.diag(covariance) + size**2))
    return Dynamics(
        transition * units[:, None] / units,
        shocks * units[:, None],
        covariance * np.outer(units, units),
        np.column_stack([size * units, effects * scale]),
        noise * scale[0] ** 2,
    )


def follows(firm: Indices, period: Indices) -> Indices:
    """Of sorted rows, those that come a period after the one before, in the same firm."""
    return 1 + np.flatnonzero((np.diff(firm) == 0) & (np.diff(period) == 1))


def root(covariance: Floats, power: float = 0.5) -> Floats:
    """A power of a covariance matrix that may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > _NO_VARIANCE * variances.max(initial=0)
    return np.asarray((axes[:, varies] * variances[varies] ** power) @ axes[:, varies].T)


def regression(covariance: Floats, of: list[int], on: list[int]) -> tuple[Floats, Floats]:
    """The slopes of some variables on others, and the covariance of what is left."""
    crossed = covariance[np.ix_(of, on)]
    slopes = crossed @ root(covariance[np.ix_(on, on)], -1)
    return slopes, covariance[np.ix_(of, of)] - slopes @ crossed.T


def _two_periods(values: Floats, later: Indices) -> Floats:
    """The covariance of a row and its predecessor, if each had that of all the rows.

    With persistent inputs, a small gap between the two would give a very different long run.
    """
    whole = root(_covariance(values))
    sides = [values[later], values[later - 1]]
    return _covariance(np.hstack([each @ root(_covariance(each), -0.5) @ whole for each in sides]))


def _covariance(values: Floats) -> Floats:
    return np.atleast_2d(np.cov(values.T, ddof=0))


def _persistence(joint: Floats, admixture: Admixture) -> float:
    """With noise in lagged productivity, the lagged inputs are its instruments."""
    count = len(joint) // 2
    rho = joint[0, count] / joint[count, count]
    if admixture == "noise":
        inputs = list(range(count + 1, 2 * count))
        (slopes,), _ = regression(joint, [count], inputs)
        rho = max(rho, (slopes @ joint[inputs, 0]) / (slopes @ joint[inputs, count]))
    return float(np.clip(rho, -MOST_PERSISTENCE, MOST_PERSISTENCE))


def _noise_variance(joint: Floats, rho: float) -> float:
    """Noise adds to productivity's variance, and nothing to its autocovariance."""
    count = len(joint) // 2
    if rho <= 0:
        return 0.0
    room = _room(joint, np.eye(2 * count)[:, [0, count]])
    return float(np.clip(joint[0, 0] - joint[0, count] / rho, 0, _SHARE_OF_ROOM * room))


def _firm_effects(joint: Floats, rho: float) -> Floats:
    """Only the firm's effect ties productivity, less rho times its lag, to the lagged variables."""
    count = len(joint) // 2
    with_effect = (joint[0, count:] - rho * joint[count, count:]) / (1 - rho)
    if with_effect[0] <= 0:
        return np.zeros(count)
    effects = with_effect / np.sqrt(with_effect[0])
    room = _room(joint, np.tile(effects, 2)[:, None])
    return np.asarray(effects * np.sqrt(min(1, _SHARE_OF_ROOM * room)))


def _room(joint: Floats, directions: Floats) -> float:
    """The most variance that can be taken out of a covariance matrix along each of some columns."""
    precision = np.linalg.inv(joint + _NO_VARIANCE * np.eye(len(joint)))
    return float(1 / np.linalg.eigvalsh(directions.T @ precision @ directions).max())


def _by_regressions(joint: Floats, early: int, rho: float) -> tuple[Floats, Floats]:
    """The first `early` variables are productivity and those that are set a period ahead."""
    count = len(joint) // 2
    now = list(range(count))
    before = list(range(count, 2 * count))
    on_lags, own_shocks = regression(joint, now[1:early], before)
    transition = np.vstack([rho * np.eye(count)[0], on_lags])
    shocks = block_diag(np.sqrt(joint[0, 0] * (1 - rho**2)), root(own_shocks))

    slopes, own_shocks = regression(joint, now[early:], now[:early] + before)
    responses, on_lags = np.hsplit(slopes, [early])
    late = np.hstack([responses @ shocks, root(own_shocks)])
    return (
        _stable(np.vstack([transition, responses @ transition + on_lags])),
        np.vstack([np.pad(shocks, ((0, 0), (0, count - early))), late]),
    )


def _matched(
    joint: Floats, within: Within, early: int, rho: float
) -> tuple[Floats, Floats, Floats]:
    """The transition, the shocks and the firm's size at which the covariances are the data's.

    With persistent inputs, a small restriction on one period's moves adds up to a large error in
    how inputs go with productivity. That is what biases least squares, so it counts most.
    """
    # Importing it takes a quarter of a second, which no other command should wait for.
    from scipy.optimize import least_squares

    count = len(joint) // 2
    levels = joint[:count, :count]
    first_size = _first_size(joint)
    both_sizes = np.tile(first_size, 2)
    start = _by_regressions(joint - np.outer(both_sizes, both_sizes), early, rho)
    given = np.column_stack([*start, first_size])
    row, column = np.indices((count, count))
    free_shocks = (row >= early) | ((row > 0) & (column > 0) & (column < early))
    free = np.column_stack([row > 0, free_shocks, row[:, 0] > 0])
    targets = joint, levels, within.covariance
    scales = [root(each + _RIDGE * np.eye(len(each)), -0.5) for each in targets]

    def parts(values: Floats) -> tuple[Floats, Floats, Floats]:
        own = given.copy()
        own[free] = values
        return _stable(own[:, :count]), own[:, count:-1], own[:, -1]

    def gaps(values: Floats) -> Floats:
        transition, shocks, size = parts(values)
        passing = solve_discrete_lyapunov(transition, shocks @ shocks.T)
        now = passing + np.outer(size, size)
        lagged = transition @ passing + np.outer(size, size)
        implied = np.block([[now, lagged], [lagged.T, now]]), now, within.of(transition, passing)
        weighted = [
            weight * scale @ (own - target) @ scale
            for weight, scale, own, target in zip(_WEIGHTS, scales, implied, targets, strict=True)
        ]
        return np.concatenate(weighted, axis=None)

    return parts(least_squares(gaps, given[free], max_nfev=_MOST_STEPS).x)


def _first_size(joint: Floats) -> Floats:
    """A start: what the inputs share given productivity, at half of its largest variance."""
    inputs = list(range(1, len(joint) // 2))
    size = np.append(0, regression(joint, inputs, [0])[1].sum(axis=1))
    return np.asarray(size * np.sqrt(_room(joint, np.tile(size, 2)[:, None]) / 2))


def _stable(transition: Floats) -> Floats:
    """Productivity's own row is so already."""
    largest = np.abs(np.linalg.eigvals(transition[1:, 1:])).max()
    return np.vstack([transition[:1], transition[1:] * _LARGEST_ROOT / max(largest, _LARGEST_ROOT)])
