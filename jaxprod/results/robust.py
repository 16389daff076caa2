"""Tests and confidence sets that hold when identification is weak."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.sample import Sample
from jaxprod.engine.model import HasMoments, Model
from jaxprod.engine.moments import MomentFunction
from jaxprod.engine.robust_sets import Projection, projections
from jaxprod.engine.s_statistic import Hypothesis, SStatistic
from jaxprod.engine.solving import Solved
from jaxprod.engine.wald_check import disagreeing
from jaxprod.errors import (
    ConvergenceError,
    ConvergenceWarning,
    OptionError,
    listing,
    suggestion,
    warn_caller,
)
from jaxprod.numerics.status import Status
from jaxprod.options import check_level, check_number
from jaxprod.results import inference, text


class RobustInference:
    """For one fit, while it is in use: it holds the prepared data."""

    def __init__(self, model: Model, sample: Sample, solved: Solved, firms: int) -> None:
        require_moments(model)
        status = Status(np.asarray(solved.inference.estimate.status).item())
        if status.failed:
            raise ConvergenceError(
                f"There is no solution to start from: {status.message}. {model.convergence_advice}"
            )
        if solved.found is None:
            raise OptionError(f"{type(model).__name__} has no search for a robust test to follow.")
        assert isinstance(model, HasMoments)
        self.names = list(model.parameter_names())
        self.joint = list(model._jointly_tested)
        self._others = [name for name in model._tested_beside if name not in self.joint]
        self._moments = MomentFunction(model, sample, solved)
        self._firms = firms

    @cached_property
    def statistic(self) -> SStatistic:
        """Compiled on first use."""
        return SStatistic(self._moments, self._firms)

    def places(self, names: Sequence[str]) -> list[int]:
        """The positions of those parameters. They are refused unless they can be tested jointly."""
        for name in names:
            if name not in self.names:
                raise OptionError(f"There is no parameter {name!r}. {suggestion(name, self.names)}")
        places = [self.names.index(name) for name in names]
        if self.statistic.rank(places) < len(places):
            raise OptionError(
                f"One of {listing([repr(name) for name in names], 20)} follows from the others. "
                "Test fewer."
            )
        return places

    def test(self, values: Mapping[str, float]) -> "pd.Series[float]":
        """The S test of those values. `Fit.robust_test` describes it."""
        if not isinstance(values, Mapping | pd.Series) or not len(values):
            example = f"{{{self.joint[0]!r}: 0.5}}"
            raise OptionError(f"values must map parameters to numbers, such as {example}.")
        given = dict(values)
        places = self.places(list(given))
        hypothesis = Hypothesis(places, [check_number(name, v) for name, v in given.items()])
        df = self.statistic.spare_df + len(places)
        return inference.judged(np.array([self.statistic.lowest(hypothesis).statistic, df, np.nan]))

    def least_rejected(self, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
        """The parameters and the solution at which the test is taken."""
        places, values = list(hypothesis.places), np.array(hypothesis.values)
        centre = self._moments.with_slopes(np.zeros((1, self._moments.unknowns)))
        assert centre.slopes is not None
        slopes = np.asarray(centre.slopes[0, -len(self.names) :])[places]
        move, _, rank, _ = np.linalg.lstsq(slopes, values - centre.params[0, places], 1e-6)
        found = self._moments.with_slopes(move[None])
        # Values that leave nothing open need no search, and so nothing more is compiled.
        is_met = np.isclose(found.params[0, places], values, 0, 1e-9) | ~slopes.any(axis=1)
        if rank < len(move) or not is_met.all():
            self.places([self.names[place] for place in places])
            found = self._moments.with_slopes(self.statistic.lowest(hypothesis).move[None])
        return np.asarray(found.params[0]), np.asarray(found.solutions[0])

    def conf_int(self, level: float) -> pd.DataFrame:
        """The robust confidence sets. `Fit.robust_conf_int` describes them."""
        check_level(level)
        restrictions = self.statistic.rank([self.names.index(name) for name in self.joint])
        found = self.projections(self.joint, restrictions, level)
        if self._others:
            found += self.projections(self._others, restrictions + 1, level)
        sets = dict(zip([*self.joint, *self._others], found, strict=True))
        names = [name for name in self.names if name in sets]
        rows = [_row(sets[name].pieces) for name in names]
        return pd.DataFrame(rows, names, ["lower", "upper", "kind", "pieces"])

    def projections(self, names: list[str], restrictions: int, level: float) -> list[Projection]:
        """Of the joint set for that many restrictions."""
        places = [self.names.index(name) for name in names]
        found = projections(self.statistic, places, restrictions, level)
        unsettled = [
            repr(name) for name, each in zip(names, found, strict=True) if not each.settled
        ]
        if unsettled:
            message = (
                f"The search could not settle an end of the robust set of {listing(unsettled)}, "
                "and gives it as infinite. Try single values with robust_test."
            )
            warn_caller(message, ConvergenceWarning)
        return found

    def misleading(self) -> list[str]:
        """The parameters whose robust sets would differ much from their Wald intervals."""
        places = disagreeing(self._moments, [self.names.index(name) for name in self.joint])
        return [self.names[place] for place in places]


def has_moments(model: Model) -> bool:
    """Whether its last stage solves a moment condition that the S test can invert."""
    return isinstance(model, HasMoments) and model._has_moments


def require_moments(model: Model) -> None:
    """Refuse a model that has no robust test."""
    if not has_moments(model):
        raise OptionError(
            f"This {type(model).__name__} has no robust test, which is for a last stage that "
            "searches for the root of a moment condition, as ACF's does. For instrumental "
            "variables, use fit.anderson_rubin()."
        )


def sets_as_text(sets: pd.DataFrame) -> pd.DataFrame:
    """What `conf_int` gave, with each set written out."""

    def piece(low: float, high: float) -> str:
        left = "(-inf" if math.isinf(low) else f"[{text.number(low)}"
        return f"{left}, " + ("inf)" if math.isinf(high) else f"{text.number(high)}]")

    written = [" and ".join(piece(*each) for each in pieces) for pieces in sets["pieces"]]
    return pd.DataFrame({"set": written, "kind": sets["kind"]})


def _row(pieces: list[tuple[float, float]]) -> tuple[float, float, str, list[tuple[float, float]]]:
    if not pieces:
        return np.nan, np.nan, "empty", pieces
    lower, upper = pieces[0][0], pieces[-1][1]
    kind = "unbounded" if math.isinf(upper - lower) else "bounded"
    if len(pieces) > 1:
        kind += f", in {len(pieces)} pieces"
    return lower, upper, kind, pieces
