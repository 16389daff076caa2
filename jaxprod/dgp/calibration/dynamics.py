"""How productivity and the inputs move together: a stationary vector autoregression.

The variables are productivity, then those that are set a period ahead, then the others. Two
restrictions are the timing that every estimator here assumes. Productivity follows its own lag
alone, and what is set a period ahead does not respond to its innovation. All else is as in the
data's covariances within a period and between consecutive ones.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from jaxprod.data.panel import Floats, Indices

# What measured productivity holds beside an AR(1).
Admixture: TypeAlias = Literal["nothing", "noise", "firm effects"]

MOST_PERSISTENCE = 0.99
_LARGEST_ROOT = 0.999
_WEIGHT_OF_LEVELS, _RIDGE, _MOST_STEPS = 10, 1e-3, 200
# A combination of standardised variables with less variance than this is a constant.
_NO_VARIANCE = 1e-8
# Noise or firm effects may take this share of the most that the data's covariances leave room for.
_SHARE_OF_ROOM = 0.9


class Dynamics(NamedTuple):
    """z = transition @ (z a period earlier) + shocks @ normal draws, around a firm's own mean."""

    transition: Floats  # n x n
    shocks: Floats  # n x n
    covariance: Floats  # n x n: of z
    effects: Floats  # n: how one standard deviation of the firm's effect moves its means
    noise_variance: float  # what was taken out of measured productivity

    @property
    def total_covariance(self) -> Floats:
        """With the firm effects."""
        return self.covariance + np.outer(self.effects, self.effects)


def fit_dynamics(
    values: Floats, lag: Indices, predetermined: int, admixture: Admixture, rho: float | None
) -> Dynamics:
    """From rows x n values of mean zero, and each row's predecessor or -1.

    `rho` is productivity's persistence, if the fit has estimated one.
    """
    count, scale = values.shape[1], values.std(axis=0)
    joint = _two_periods(values / scale, lag)
    if rho is None:
        rho = _persistence(joint, admixture)
    effects, noise = np.zeros(count), 0.0
    if admixture == "noise":
        noise = _noise_variance(joint, rho)
        joint[[0, count], [0, count]] -= noise
    elif admixture == "firm effects":
        effects = _firm_effects(joint, rho)
        joint -= np.outer(np.tile(effects, 2), np.tile(effects, 2))

    start = _by_regressions(joint, 1 + predetermined, rho)
    transition, shocks = _matched(joint, 1 + predetermined, *start)
    covariance = solve_discrete_lyapunov(transition, shocks @ shocks.T)
    # New units make the spreads exact, and keep the timing.
    units = scale * np.sqrt(np.diag(joint)[:count] / np.diag(covariance))
    return Dynamics(
        transition * units[:, None] / units,
        shocks * units[:, None],
        covariance * np.outer(units, units),
        effects * scale,
        noise * scale[0] ** 2,
    )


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


def _two_periods(values: Floats, lag: Indices) -> Floats:
    """The covariance of a row and its predecessor, if each had that of all the rows.

    With persistent inputs, a small gap between the two would give a very different long run.
    """
    whole = root(_covariance(values))
    sides = [values[lag >= 0], values[lag[lag >= 0]]]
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
    now, before = list(range(count)), list(range(count, 2 * count))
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
    joint: Floats, early: int, transition: Floats, shocks: Floats
) -> tuple[Floats, Floats]:
    """Move the free coefficients until the long-run covariances are the data's.

    With persistent inputs, a small restriction on one period's moves adds up to a large error in
    how inputs go with productivity. That is what biases least squares, so it counts most.
    """
    # Importing it takes a quarter of a second, which no other command should wait for.
    from scipy.optimize import least_squares

    count = len(transition)
    row, column = np.indices((count, count))
    free = np.stack([row > 0, (row >= early) | ((row > 0) & (column > 0) & (column < early))])
    given, within = np.stack([transition, shocks]), joint[:count, :count]
    of_joint, of_within = (root(e + _RIDGE * np.eye(len(e)), -0.5) for e in (joint, within))

    def matrices(values: Floats) -> Floats:
        own = given.copy()
        own[free] = values
        return own

    def gaps(values: Floats) -> Floats:
        transition, shocks = matrices(values)
        transition = _stable(transition)
        covariance = solve_discrete_lyapunov(transition, shocks @ shocks.T)
        lagged = transition @ covariance
        implied = np.block([[covariance, lagged], [lagged.T, covariance]])
        in_levels = _WEIGHT_OF_LEVELS * of_within @ (covariance - within) @ of_within
        return np.append(of_joint @ (implied - joint) @ of_joint, in_levels)

    transition, shocks = matrices(least_squares(gaps, given[free], max_nfev=_MOST_STEPS).x)
    return _stable(transition), shocks


def _stable(transition: Floats) -> Floats:
    """Productivity's own row is so already."""
    largest = np.abs(np.linalg.eigvals(transition[1:, 1:])).max()
    return np.vstack([transition[:1], transition[1:] * _LARGEST_ROOT / max(largest, _LARGEST_ROOT)])
