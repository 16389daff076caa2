"""The S statistic of Stock and Wright (2000), at given values of some parameters.

With g the moments at a point x and V their variance there, S(x) = g' inverse(V) g. At the true x it
is chi-squared however weak identification is. Whatever the hypothesis leaves open is chosen to make
S smallest. The gaps between the parameters and their values count as further moments: that holds a
coefficient to its value, and lets a mean elasticity stray by its sampling error.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.moments import MomentFunction
from jaxprod.errors import DataError
from jaxprod.numerics.conditions import Conditions

_DIFFERENCE = 1e-6  # of a numerical derivative, relative to the point's size
# How tightly a parameter with no variance is held, relative to its change in a unit step.
_HELD = 1e-5
_TOLERANCE, _LEAST_DAMPING, _FARTHEST = 1e-6, 1e-6, 1e7
_MOST_STEPS, _MOST_SEEDS = 60, 12
_CORRECTIONS, _STRAYED = 4, 1e-3
_CLOUD, DESCENTS_FROM_CLOUD = 96, 3


class Hypothesis(NamedTuple):
    """Values for the parameters in these places."""

    places: Sequence[int] = ()
    values: Sequence[float] = ()


class Lowest(NamedTuple):
    """Where a minimisation of the S statistic ended."""

    statistic: float
    move: Floats  # from the estimate
    # How those two change with each of the hypothesis's values.
    tangents: Floats  # unknowns x values
    slopes: Floats


class _Linearised(NamedTuple):
    """Moments and gaps with unit variance, whose squares sum to the statistic; and derivatives."""

    residual: Floats
    jacobian: Floats
    in_values: Floats


class SStatistic:
    """The S statistic of one fit, at any values of its parameters."""

    def __init__(self, moments: MomentFunction, firms: int) -> None:
        self._moments = moments
        solutions = moments.at_solutions(_MOST_SEEDS)
        self.unknowns = moments.unknowns
        around = moments.at(_DIFFERENCE * np.eye(1 + self.unknowns, self.unknowns, -1))
        self.point = np.asarray(around.point[0])
        self.params = np.asarray(around.params[0])
        self.seeds: Floats = np.asarray(solutions.point) - self.point
        # Cauchy tails reach every direction at infinity. The seed is fixed, so results repeat.
        normal = np.random.default_rng(0).normal(size=(_CLOUD, 1 + self.unknowns))
        self.cloud: Floats = normal[:, 1:] / normal[:, :1] - self.point
        self.slopes: Floats = (np.asarray(around.params[1:]) - self.params).T / _DIFFERENCE

        self._own = around.own.shape[1]
        cov = np.asarray(around.cov[0])
        instruments = int(np.count_nonzero(np.diag(cov)[: self._own]))
        if instruments >= firms:
            raise DataError(
                f"A robust test needs more firms than moments, and there are {firms:,} firms and "
                f"{instruments:,} moments. Use fewer instruments."
            )
        self._kept = _independent(cov[: self._own, : self._own])
        self.spare_df = int(around.spare_df[0]) - instruments + len(self._kept)
        # An estimated variance makes the statistic too large by this much on average.
        self._factor = firms / (firms - len(self._kept))
        self._spread = self.slopes @ self.slopes.T + cov[self._own :, self._own :]
        # How far each parameter goes in a unit step, or by its own sampling error.
        self.units: Floats = np.sqrt(np.diag(self._spread))

    def rank(self, places: Sequence[int]) -> int:
        """How many of these parameters can vary apart from each other."""
        return len(_independent(self._spread[np.ix_(places, places)]))

    def lowest(self, hypothesis: Hypothesis) -> Lowest:
        """The lowest statistic that is reached from any solution, or from the best of the cloud."""
        places = hypothesis.places
        values = np.array(hypothesis.values)
        starts = self.meeting(places, values, self.seeds)
        if self.is_pinned_by(places):
            starts = starts[:1]
        else:
            cloud = self.meeting(places, values, self.cloud)
            starts = np.vstack([starts, cloud[np.argsort(self.at(cloud)[0])[:DESCENTS_FROM_CLOUD]]])
        return min((self.descend(hypothesis, start) for start in starts), key=itemgetter(0))

    def meeting(self, places: Sequence[int], values: Floats, moves: Floats) -> Floats:
        """The nearest points at which these parameters have the values, if they are linear."""
        slopes = self.slopes[list(places)]
        gaps = values - self.params[list(places)] - moves @ slopes.T
        return np.asarray(moves + gaps @ np.linalg.pinv(slopes, rcond=1e-6).T)

    def is_pinned_by(self, places: Sequence[int]) -> bool:
        """Whether values for these parameters leave nothing open."""
        return bool(np.linalg.matrix_rank(self.slopes[list(places)], rtol=1e-6) == self.unknowns)

    def size(self, move: Floats) -> float:
        """The spread of productivity there, over its least. S changes on this scale."""
        return float(np.sqrt(1 + np.sum((self.point + move) ** 2)))

    def at(self, moves: Floats) -> tuple[Floats, Floats]:
        """The statistic and the parameters at each point."""
        moments, params = self.standardised_at(moves)
        return (moments**2).sum(axis=1), params

    def standardised_at(self, moves: Floats) -> tuple[Floats, Floats]:
        """The moments with unit variance, whose squares sum to it, and the parameters."""
        found = self._moments.at(moves)
        return self._standardised(found, Hypothesis())[..., 0], np.asarray(found.params)

    def descend(
        self,
        hypothesis: Hypothesis,
        start: Floats,
        enough: float = 0.0,
        tolerance: float = _TOLERANCE,
    ) -> Lowest:
        """To a local minimum, by Levenberg and Marquardt's method; or until it is `enough`.

        The last step, which gains less than `tolerance`, is taken on trust.
        """
        move = start
        here = self._around(hypothesis, start)
        damping = _LEAST_DAMPING
        for _ in range(_MOST_STEPS):
            value = float(here.residual @ here.residual)
            size = self.size(move)
            if not enough < value < np.inf or size > _FARTHEST:
                break
            stiff = np.vstack([here.jacobian, np.sqrt(damping) / size * np.eye(len(move))])
            inverse = -np.linalg.pinv(stiff, rcond=1e-14)[:, : len(here.residual)]
            step = inverse @ here.residual
            after = here.residual + here.jacobian @ step
            gain = value - after @ after
            if gain < tolerance:
                slopes = 2 * after @ here.in_values
                return Lowest(float(after @ after), move + step, inverse @ here.in_values, slopes)
            step, trial = self._corrected(hypothesis, move, step, value)
            achieved = (value - trial.residual @ trial.residual) / gain
            if achieved > 0:
                move, here = move + step, trial
            if achieved > 0.5:
                damping = max(damping / 4, _LEAST_DAMPING)
            elif achieved < 0.25:  # this much about halves the step
                damping = max(4 * damping, float(gain * size**2 / (step @ step)))
        tangents = np.linalg.pinv(self.slopes[list(hypothesis.places)], rcond=1e-6).astype(float)
        return Lowest(float(here.residual @ here.residual), move, tangents, 0 * tangents[0])

    def _corrected(
        self, hypothesis: Hypothesis, move: Floats, step: Floats, value: float
    ) -> tuple[Floats, _Linearised]:
        """A straight step leaves a curved hypothesis, so it is brought back before it is judged."""
        trial = self._around(hypothesis, move + step)
        for _ in range(_CORRECTIONS):
            gaps = trial.residual[len(self._kept) :]
            if trial.residual @ trial.residual < value or not _STRAYED < gaps @ gaps < np.inf:
                break
            step = step - np.linalg.lstsq(trial.jacobian[len(self._kept) :], gaps)[0]
            trial = self._around(hypothesis, move + step)
        return step, trial

    def _around(self, hypothesis: Hypothesis, move: Floats) -> _Linearised:
        length = _DIFFERENCE * self.size(move)
        found = self._moments.at(move + length * np.eye(1 + len(move), len(move), -1))
        standardised = self._standardised(found, hypothesis)
        residuals = standardised[..., 0]
        with np.errstate(invalid="ignore"):
            jacobian = (residuals[1:] - residuals[0]).T / length
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0)
        return _Linearised(residuals[0], jacobian, standardised[0, :, 1:])

    def _standardised(self, found: Conditions, hypothesis: Hypothesis) -> Floats:
        """Points x moments and gaps x (their values, then `in_values`); inf if there are none."""
        places = np.array(hypothesis.places, int)
        rows = np.append(self._kept, self._own + places)
        gaps = np.subtract(found.params[:, places], hypothesis.values)
        values = np.hstack([found.own[:, self._kept], gaps])
        cov = self._factor * np.asarray(found.cov)[:, rows[:, None], rows]
        cov += np.diag(np.pad((_HELD * self.units[places]) ** 2, (len(self._kept), 0)))
        in_values = -np.eye(len(rows))[:, len(self._kept) :]
        standardised = np.full((*values.shape, 1 + len(places)), np.inf)
        for number in np.flatnonzero(np.isfinite(cov.sum(axis=(1, 2)) + values.sum(axis=1))):
            root, failed = lapack.dpotrf(cov[number], lower=True)
            if not failed:
                inverse = lapack.dtrtri(root, lower=True)[0]
                standardised[number] = inverse @ np.column_stack([values[number], in_values])
        return standardised


def _independent(cov: Floats) -> NDArray[np.int64]:
    """The places of as many variables as are no combination of each other."""
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    _, order, rank, _ = lapack.dpstrf(cov / np.outer(scale, scale), tol=1e-10)
    return np.sort(order[:rank] - 1)
