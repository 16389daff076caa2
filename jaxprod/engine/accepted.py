"""The coefficients that the data cannot reject: by the S test, and by the screens for any point.

Those screens keep the elasticities within a box, and refuse a free input that clearly falls with
productivity. The search begins at every solution and all over the box, and then pushes the best
points outwards in the directions that matter. It uses the fit's own program, and compiles nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.engine.moments import MomentFunction, standardised
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.screens import LARGEST_SPREAD, falls
from jaxprod.numerics.search import halton

_IN_THE_BOX, _MOST_SOLUTIONS = 48, 12
_DESCENTS, _DESCENDING = 4, 5
_MOST_ROUNDS, _PIECES = 14, 2
_SHARES_OF_A_STEP = np.array([1, 0.7, 0.3, 0.08])
# A round that gains less than this share of the set's width gains nothing.
_SETTLED = 2e-3
_DAMPING = 1e-2


class Box(NamedTuple):
    """The least and the most for the parameters in some places."""

    places: Sequence[int]
    low: Floats
    high: Floats


class _Point(NamedTuple):
    move: Floats  # from the estimate
    params: Floats
    solution: Floats
    statistic: float  # infinite where a screen fails
    residual: Floats  # the moments, with unit variance
    jacobian: Floats
    slopes: Floats  # of the parameters
    origin: int  # the start from which it descends


class AcceptedPoints:
    """Of one fit, at one level.

    Attributes:
        is_rejected: Whether the test rejects every point. The set is then those that are hardly
            worse than the best, and is empty only if all fail the screens.
        slopes: Those of the parameters in the moves, at the estimate.
    """

    def __init__(
        self, moments: MomentFunction, box: Box, tested: Sequence[int], level: float, firms: int
    ) -> None:
        self._moments, self._box, self._firms = moments, box, firms
        self._random = np.random.default_rng(0)
        centre = moments.with_slopes(np.zeros((1, moments.unknowns)))
        self._points: list[_Point] = []
        self._keep(centre, np.zeros((1, moments.unknowns)), [0])
        here, self.slopes = self._points[0], self._points[0].slopes
        restrictions = max(int(np.linalg.matrix_rank(self.slopes[list(tested)], rtol=1e-6)), 1)
        self._critical = float(chdtri(int(centre.spare_df[0]) + restrictions, 1 - level))

        found = moments.solutions_with_slopes(_MOST_SOLUTIONS)
        self._keep(found, np.asarray(found.point - centre.point), range(1, 1 + len(found.point)))
        if places := list(box.places):
            spread = box.low + (box.high - box.low) * halton(_IN_THE_BOX, len(places))
            moves = [self._meeting(here, 0 * here.move, places, each) for each in spread]
            self._visit(moves, range(len(self._points), len(self._points) + len(moves)))
        for _ in range(_DESCENTS):
            starts = self._best_of_each(-self._column("statistic"), _DESCENDING)
            self._step([(each, None) for each in starts if each.statistic > self._critical / 4])
        least = self._column("statistic").min()
        self.is_rejected = not least < self._critical
        if self.is_rejected:
            self._critical = least + float(chdtri(restrictions, 1 - level))

    @property
    def moves(self) -> Floats:
        """Those of the accepted points that were found, as points x unknowns."""
        return self._column("move")[self._accepted]

    @property
    def params(self) -> Floats:
        """The parameters at each."""
        return self._column("params")[self._accepted]

    @property
    def best(self) -> Floats:
        """The estimate's move if it is accepted; else that with the lowest statistic."""
        return self._points[0 if self._accepted[0] else self._column("statistic").argmin()].move

    def at(self, moves: Floats) -> tuple[Floats, Floats]:
        """The parameters and the solutions at any points."""
        found = self._moments.with_slopes(moves)
        return np.asarray(found.params), np.asarray(found.solutions)

    def extend(self, directions: Floats) -> Flags:
        """Find the set's ends in those directions of the moves. True for each that has settled."""
        idle = np.zeros(len(directions), int)
        for _ in range(_MOST_ROUNDS):
            idle[self._at_the_box(directions)] = 2
            if not (self._accepted.any() and (going := np.flatnonzero(idle < 2)).size):
                break
            scores = np.where(self._accepted[:, None], self._column("move") @ directions.T, -np.inf)
            self._step(
                [
                    (start, directions[number])
                    for number in going
                    for start in self._best_of_each(scores[:, number], _PIECES)
                ]
            )
            reached = self.moves @ directions.T
            gained = reached.max(axis=0) - scores.max(axis=0) > _SETTLED * np.ptp(reached, axis=0)
            idle = np.where(gained, 0, idle + 1)
        return np.asarray(idle > 0)

    @property
    def _accepted(self) -> Flags:
        return np.asarray(self._column("statistic") < self._critical)

    def _at_the_box(self, directions: Floats) -> Flags:
        """For each, whether it is that of one parameter, which has reached its limit there."""
        if not self._accepted.any():
            return np.zeros(len(directions), bool)
        places, low, high = list(self._box.places), self._box.low, self._box.high
        values, slopes = self.params[:, places], self.slopes[places]
        reached = np.append(values.min(axis=0) < low + 1e-6, values.max(axis=0) > high - 1e-6)
        faces = np.vstack([-slopes, slopes])[reached]
        return np.asarray(np.isclose(directions[:, None], faces).all(axis=2).any(axis=1))

    def _column(self, name: str) -> Floats:
        return np.array([getattr(each, name) for each in self._points])

    def _best_of_each(self, scores: Floats, count: int) -> list[_Point]:
        """The best point of each of the best origins. They may lie in different pieces."""
        order: Indices = np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]
        firsts = np.unique(self._column("origin")[order], return_index=True)[1]
        return [self._points[each] for each in order[np.sort(firsts)[:count]]]

    def _step(self, starts: Sequence[tuple[_Point, Floats | None]]) -> None:
        """To the least statistic or, given a direction, the set's end, if moments were linear."""
        moves, origins = [], []
        for start, direction in starts:
            step = -_inverse_curvature(start) @ start.jacobian.T @ start.residual
            steps = [share * step for share in _SHARES_OF_A_STEP[::2]]
            if direction is not None:
                ends = self._ends(start, step, direction)
                steps = [share * end for end in ends for share in _SHARES_OF_A_STEP]
                # The variance moves with the point too, so the end may lie elsewhere, or beyond.
                known = self.moves[self._random.integers(len(self.moves), size=(2, 2))]
                for share, (one, other) in zip((0.3, 0.05), known, strict=True):
                    steps.append(share * (one - other) * np.sign(direction @ (one - other)))
            moves += [start.move + self._boxed(start, each) for each in steps]
            origins += [start.origin] * len(steps)
        self._visit(moves, origins)

    def _ends(self, start: _Point, lowest: Floats, direction: Floats) -> list[Floats]:
        """The step to the set's end; and if that leaves the box, to its end on the first face."""
        outwards = _inverse_curvature(start) @ direction
        least = max(1e-10 * float(direction @ outwards), 1e-300)

        def beyond(centre: Floats, way: Floats) -> Floats:
            room = max(self._critical - np.sum((start.residual + start.jacobian @ centre) ** 2), 0)
            return centre + np.sqrt(0.995 * room / max(float(direction @ way), least)) * way

        end, places = beyond(lowest, outwards), list(self._box.places)
        here, rises = start.params[places], start.slopes[places] @ end
        limits = np.where(rises < 0, self._box.low + 1e-9, self._box.high - 1e-9)
        shares = np.abs(limits - here) / np.maximum(np.abs(rises), 1e-12)
        if not (shares < 1).any():
            return [end]
        first = [int(shares.argmin())]
        face = [places[first[0]]]
        centre = self._meeting(start, lowest, face, limits[first])
        return [end, beyond(centre, self._meeting(start, outwards, face, here[first]))]

    def _boxed(self, start: _Point, step: Floats) -> Floats:
        places, low, high = np.array(self._box.places, int), self._box.low, self._box.high
        held, wanted = np.zeros(len(places), bool), np.zeros(len(places))
        for _ in places:
            values = start.params[places] + start.slopes[places] @ step
            if not (out := ((values < low) | (values > high)) & ~held).any():
                break
            held |= out
            wanted[out] = np.clip(values, low + 1e-9, high - 1e-9)[out]
            step = self._meeting(start, step, places[held].tolist(), wanted[held])
        return step

    def _meeting(self, start: _Point, step: Floats, places: list[int], values: Floats) -> Floats:
        """The step, changed as cheaply as can be so that those parameters have the values."""
        slopes = start.slopes[places]
        through = _inverse_curvature(start) @ slopes.T
        gaps = values - start.params[places] - slopes @ step
        return np.asarray(step + through @ np.linalg.pinv(slopes @ through, 1e-12) @ gaps)

    def _visit(self, moves: Sequence[Floats], origins: Sequence[int]) -> None:
        if moves:
            self._keep(self._moments.with_slopes(np.array(moves)), np.array(moves), origins)

    def _keep(self, found: Conditions, moves: Floats, origins: Sequence[int]) -> None:
        assert found.slopes is not None
        params, box = np.asarray(found.params), self._box
        boxed = params[:, list(box.places)]
        passes = ((boxed >= box.low) & (boxed <= box.high)).all(axis=1)
        if found.spread is not None:
            passes &= found.spread <= LARGEST_SPREAD
        variances = np.diagonal(found.cov, axis1=1, axis2=2)[:, ::-1][:, : found.signs.shape[1]]
        with np.errstate(divide="ignore", invalid="ignore"):
            passes &= ~np.asarray(falls(found.signs / np.sqrt(variances[:, ::-1]))).any(axis=1)
        for number, (move, origin) in enumerate(zip(moves, origins, strict=True)):
            residual, jacobian = standardised(found, number)
            # An estimated variance makes the statistic too large by this much on average.
            shrink = np.sqrt(max(1 - len(residual) / self._firms, 0))
            is_known = len(residual) and np.isfinite(residual.sum() + jacobian.sum())
            residual, jacobian = (shrink * np.nan_to_num(each) for each in (residual, jacobian))
            statistic = float(residual @ residual) if passes[number] and is_known else np.inf
            slopes = np.nan_to_num(found.slopes[number, -params.shape[1] :])
            own = params[number], np.asarray(found.solutions[number]), statistic
            self._points.append(_Point(move, *own, residual, jacobian, slopes, origin))


def _inverse_curvature(at: _Point) -> Floats:
    """Damped, since at a minimum that is no root the moments are flat in some direction."""
    damping = _DAMPING / (1 + at.move @ at.move) * np.eye(len(at.move))
    return np.asarray(np.linalg.pinv(at.jacobian.T @ at.jacobian + damping, hermitian=True))
