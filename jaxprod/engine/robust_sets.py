"""The values of a parameter that the S test accepts, over the whole line.

Every piece of the joint set holds a local minimum of S, or runs to infinity. So the search walks
outwards from the solutions, and from any accepted point of a cloud that covers the whole space.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.s_statistic import DESCENTS_FROM_CLOUD, Hypothesis, Lowest, SStatistic

# This many units away, S is within a part in a thousand of its limit.
_INFINITY = 1e4
_ROUNDS = 4
_MOST_STEPS, _MOST_NARROWINGS, _ANGLE = 80, 15, 0.15
# At an end, the statistic's root is this close to the critical value's: usually, and at worst.
_END_TOLERANCE, _ROUGH_END = 1e-3, 0.02
_DESCENT_TOLERANCE = 3e-3


class Projection(NamedTuple):
    """The robust confidence set of one parameter."""

    pieces: list[tuple[float, float]]  # in order; none if the set is empty
    settled: bool  # False if an end was not found, and so is given as infinite


class _Step(NamedTuple):
    value: float
    excess: float  # of the root of the statistic over that of the critical value
    lowest: Lowest


class _End(NamedTuple):
    value: float
    move: Floats  # the last accepted point on the way
    settled: bool = True


def projections(
    statistic: SStatistic, places: Sequence[int], restrictions: int, level: float
) -> list[Projection]:
    """Of the joint set for that many `restrictions`, on each of the parameters in `places`."""
    critical = float(chdtri(statistic.spare_df + restrictions, 1 - level))
    accepted = _accepted_points(statistic, critical)
    walks = [_Walk(statistic, place, critical) for place in places]
    # The ends that one parameter reaches may lie outside what another has covered.
    for _ in range(_ROUNDS):
        if not accepted:
            break
        moves, accepted = np.array(accepted), []
        for move, params in zip(moves, statistic.at(moves)[1], strict=True):
            for walk in walks:
                accepted += walk.cover(params[walk.place], move)
    return [Projection(_merged(walk.pieces), walk.settled) for walk in walks]


def _accepted_points(statistic: SStatistic, critical: float) -> list[Floats]:
    cloud = statistic.cloud
    values = statistic.at(cloud)[0]
    order = np.argsort(values)
    inside = np.count_nonzero(values < critical)
    starts = [*statistic.seeds, *cloud[order[inside : inside + DESCENTS_FROM_CLOUD]]]
    ends = [statistic.descend(Hypothesis(), at, critical / 2, _DESCENT_TOLERANCE) for at in starts]
    return [end.move for end in ends if end.statistic < critical] + list(cloud[order[:inside]])


class _Walk:
    """Along one parameter, with everything else chosen to make S smallest."""

    def __init__(self, statistic: SStatistic, place: int, critical: float) -> None:
        self.statistic = statistic
        self.place = place
        self.limit = math.sqrt(critical)
        self.estimate = statistic.params[place]
        self.unit = statistic.units[place]
        self.pieces: list[tuple[float, float]] = []
        self.settled = True

    def cover(self, value: float, move: Floats) -> list[Floats]:
        """Add the piece around an accepted point, if it is new. Gives further accepted points."""
        slack = 1e-3 * self.unit * self._distance(value)
        if any(low - slack <= value <= high + slack for low, high in self.pieces):
            return []
        start = self._lowest(value, move)
        ends = [self._end(start, side) for side in (-1, 1)]
        self.pieces.append((ends[0].value, ends[1].value))
        self.settled &= ends[0].settled and ends[1].settled
        # Far away, S is the same in opposite directions: a piece that leaves comes back.
        opposite = [-2 * self.statistic.point - e.move for e in ends if math.isinf(e.value)]
        returns = [self.statistic.descend(Hypothesis(), m, self.limit**2) for m in opposite]
        further = [each.move for each in returns if each.statistic < self.limit**2]
        return [end.move for end in ends] + further

    def _lowest(self, value: float, start: Floats) -> _Step:
        hypothesis = Hypothesis([self.place], [value])
        lowest = self.statistic.descend(hypothesis, start, tolerance=_DESCENT_TOLERANCE)
        return _Step(value, math.sqrt(lowest.statistic) - self.limit, lowest)

    def _from(self, known: _Step, value: float) -> _Step:
        tangent = known.lowest.tangents[:, 0]
        return self._lowest(value, known.lowest.move + (value - known.value) * tangent)

    def _distance(self, value: float) -> float:
        return math.hypot(1, (value - self.estimate) / self.unit)

    def _end(self, here: _Step, side: int) -> _End:
        """The root of S is nearly linear, so each step goes to where its slope puts the end."""
        for _ in range(_MOST_STEPS):
            distance = self._distance(here.value)
            outwards = side * (here.value - self.estimate) > 0
            if distance > _INFINITY and outwards:
                return _End(side * math.inf, here.lowest.move)
            # No step may pass over a gap, so each is a small angle as seen from the estimate.
            step = min(_ANGLE * distance, 9 if outwards else 0.7) * distance * self.unit
            rise = side * here.lowest.slopes[0] / (2 * max(here.excess + self.limit, 1e-9))
            if rise > 0:
                step = min(step, (0.005 * self.limit - min(here.excess, 0)) / rise)
            ahead = self._from(here, here.value + side * step)
            if not ahead.excess < 0:
                inside, outside = self._crossing(here, ahead)
                if inside.excess > -_ROUGH_END:
                    return _End(outside.value, inside.lowest.move)
                # S jumps there, so a long step had lost its valley. A short one may keep it.
                ahead = self._from(inside, outside.value)
                if not ahead.excess < _END_TOLERANCE:
                    return _End(side * math.inf, inside.lowest.move, settled=False)
            for low, high in self.pieces:
                if low <= ahead.value <= high and not low <= here.value <= high:
                    return _End(high if side > 0 else low, ahead.lowest.move)
            here = ahead
        return _End(side * math.inf, here.lowest.move, settled=False)

    def _crossing(self, inside: _Step, outside: _Step) -> tuple[_Step, _Step]:
        """Narrow the two by false position, with the Illinois rule. At an end they are one."""
        below = min(inside.excess, 0)
        above = min(outside.excess, self.limit)
        last = 0
        for _ in range(_MOST_NARROWINGS):
            share = below / (below - above) if below < above else 0
            trial = self._from(inside, inside.value + share * (outside.value - inside.value))
            if abs(trial.excess) < _END_TOLERANCE:
                return trial, trial
            if trial.excess < 0:
                inside = trial
                below = trial.excess
                above = above / (2 if last < 0 else 1)
            else:
                outside = trial
                above = min(trial.excess, self.limit)
                below /= 2 if last > 0 else 1
            last = -1 if trial.excess < 0 else 1
        return inside, outside


def _merged(pieces: list[tuple[float, float]]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for low, high in sorted(pieces):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], float(high))
        else:
            merged.append((float(low), float(high)))
    return merged
