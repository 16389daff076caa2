"""The default intervals of a fit whose Wald intervals cannot be trusted."""

import numpy as np
import pandas as pd

from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.engine.accepted import AcceptedPoints, Box
from jaxprod.engine.model import HasMoments, Model
from jaxprod.engine.moments import MomentFunction
from jaxprod.engine.solving import Solved, sharing_programs
from jaxprod.numerics.screens import PLAUSIBLE
from jaxprod.numerics.status import Status
from jaxprod.results.remarks import Judged
from jaxprod.results.robust import has_moments


def can_invert(model: Model) -> bool:
    """Whether its S test is quick and sure enough to stand in for Wald's without being asked."""
    # A user's subclass may solve other equations than those it inherits.
    return has_moments(model) and model._checks_intervals and not model._has_own_algebra


def accepted_points(fit: Judged, level: float, keep_positive: bool = False) -> AcceptedPoints:
    """Within the plausible range. With `keep_positive`, a positive elasticity stays so."""
    assert isinstance(fit.model, HasMoments)
    places = list(fit.model._elasticity_places)
    low = np.where(keep_positive & (fit._params[places] > 0), 1e-6, PLAUSIBLE[0])
    solved = Solved(fit._inference, fit._found, fit._solution)
    moments = MomentFunction(fit.model, fit._selection.sample, solved)
    box = Box(places, low, np.full(len(places), PLAUSIBLE[1]))
    return AcceptedPoints(moments, box, _tested(fit), level, fit._clusters)


def robust_ends(fit: Judged, level: float) -> tuple[Flags, Floats]:
    """Which parameters lose their Wald interval; and parameters x the two ends that they get.

    Those are NaN if the set is empty, and for a control or a curvature at a point that is no root.
    """
    ends = np.full((len(fit._names), 2), np.nan)
    if not can_invert(fit.model):
        return np.ones(len(ends), bool), ends
    with sharing_programs():
        points = accepted_points(fit, level)
        # An elasticity from an earlier stage does not move with the point.
        moves = points.slopes.any(axis=1)
        places = [place for place in _tested(fit) if moves[place]]
        if not points.is_rejected:
            slopes = points.slopes[places]
            settled = points.extend(np.vstack([-slopes, slopes])).reshape(2, -1).T
            ends[places] = np.column_stack([points.params.min(0), points.params.max(0)])[places]
            assert isinstance(fit.model, HasMoments)
            is_boxed = np.isin(places, fit.model._elasticity_places)[:, None]
            ends[places] = np.where(settled | is_boxed, ends[places], [-np.inf, np.inf])
    return moves if fit._status is Status.NO_ROOT else np.isin(range(len(ends)), places), ends


def with_ends(table: pd.DataFrame, replaced: Flags, ends: Floats) -> pd.DataFrame:
    """A tidy table with other intervals in some lines. A z test would contradict those.

    They reach to the estimate, even if that is implausible or no root.
    """
    table, estimate = table.copy(), table["estimate"].to_numpy()
    ends = np.column_stack([np.minimum(ends[:, 0], estimate), np.maximum(ends[:, 1], estimate)])
    table.loc[replaced, ["lower", "upper"]] = ends[replaced]
    table.loc[replaced, ["statistic", "pvalue"]] = np.nan
    return table


def widened(table: pd.DataFrame, ends: Floats) -> pd.DataFrame:
    """A tidy table whose intervals also hold those ends, where they are known."""
    own = table[["lower", "upper"]].to_numpy()
    both = np.column_stack([np.fmin(own[:, 0], ends[:, 0]), np.fmax(own[:, 1], ends[:, 1])])
    return with_ends(table, (both != own).any(axis=1) & ~np.isnan(own).any(axis=1), both)


def _tested(fit: Judged) -> list[int]:
    assert isinstance(fit.model, HasMoments)
    names = dict.fromkeys([*fit.model._elasticity_names, *fit.model._jointly_tested])
    return [fit._names.index(name) for name in names if name in fit._names]
