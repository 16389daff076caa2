"""Choosing how a last stage's criterion is evaluated."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.numerics.polynomial import term_count
from jaxprod.numerics.solver import Problem
from jaxprod.parts.last_stage import criterion
from jaxprod.parts.last_stage.by_inputs import ByInputs
from jaxprod.parts.last_stage.by_rows import ByRows
from jaxprod.parts.last_stage.by_sums import BySums, PowerSums
from jaxprod.parts.last_stage.in_tiles import InTiles
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.residuals import Residuals, Weighting
from jaxprod.parts.last_stage.stage import LastStage, Point
from jaxprod.parts.last_stage.system import System
from jaxprod.parts.last_stage.tabulated import Tabulated
from jaxprod.parts.law_of_motion import LawOfMotion

# With more monomials than this, a dozen passes over the rows are cheaper than one for the sums.
_MOST_MONOMIALS = 1000
# A law of this degree needs four times that power of the inputs. Higher ones lose too many digits.
_HIGHEST_IN_INPUTS = 3


def has_few_monomials(law: LawOfMotion, unknowns: int) -> bool:
    """Whether power sums are cheaper than the rows, for productivity that is linear in so many."""
    # With an estimated shifter beside others, each draw has monomials of its own.
    are_shared = not law.estimated_shifter or len(law.terms[0]) == 2
    most = _MOST_MONOMIALS if are_shared else _MOST_MONOMIALS // 10
    return term_count(unknowns + len(law.terms[0]) - 1, 2 * law.degree) <= most


def sums_of_inputs_serve(law: LawOfMotion, variables: int) -> bool:
    """For a translog with that many inputs and controls."""
    if not law.is_polynomial_in_one_lag or len(law.terms[0]) > 2 or law.degree > _HIGHEST_IN_INPUTS:
        return False
    return variables > 0 and term_count(variables, 4 * law.degree) <= 2 * _MOST_MONOMIALS


class Evaluated(NamedTuple):
    """A last stage that is ready for a solver: with an `Evaluation`, or else plain residuals."""

    stage: LastStage
    way: criterion.Evaluation | Residuals

    @staticmethod
    def plainly(stage: LastStage) -> "Evaluated":
        """By automatic differentiation of the rows, which works for any stage."""
        return Evaluated(stage, stage.on_rows())

    @staticmethod
    def quickly(stage: LastStage) -> "Evaluated":
        """The cheapest way. It may have no derivative in the data."""
        equation = stage.equation
        if isinstance(equation, Innovation) and equation.is_polynomial and stage.unknowns:
            if equation.lag_quadratic or has_few_monomials(equation.law, stage.unknowns):
                equation = PowerSums.build(equation)
            elif equation.pairs.intercepts.absorbed is None:
                return Evaluated(stage, ByRows.build(equation))
        if isinstance(equation, PowerSums | System):
            return Evaluated(stage, equation.tabulated(stage.unknowns))
        return Evaluated(stage, stage.on_rows())

    @property
    def is_free_of_rows(self) -> bool:
        """Whether an evaluation is so small that many can run at once."""
        if isinstance(self.way, Residuals):
            return isinstance(self.way.tabulated, Tabulated)
        return isinstance(self.way, BySums | ByInputs)

    def plain_weighting(self) -> Weighting | None:
        """That of the first step; None for least squares."""
        if isinstance(self.way, Residuals):
            return self.way.plain_weighting()
        return criterion.plain_weighting(self.way)

    def problem(self, weighting: Weighting | None, offset: Array | None) -> Problem:
        """`offset` is taken from the moments, to recentre a bootstrap draw."""
        chart = self.stage.coordinates.chart
        if isinstance(self.way, Residuals) and isinstance(self.way.tabulated, InTiles):
            return Problem(
                Partial(Residuals.expand, self.way, weighting, offset), chart, expands=True
            )
        if isinstance(self.way, Residuals):
            return Problem(Partial(Residuals.criterion, self.way, weighting, offset), chart)
        return Problem(Partial(criterion.expand, self.way, weighting, offset), chart, expands=True)

    def near_root(self, weighting: Weighting | None) -> Problem:
        """The `problem` with no spare moments, for a start that is likely to be near a root."""
        problem, equation = self.problem(weighting, None), self.stage.equation
        if weighting is None or not (isinstance(equation, System) and equation.is_curved):
            return problem
        return replace(problem, linearised=Partial(Residuals.linearised, self.way, weighting))

    def linear(
        self, weighting: Weighting | None, offset: Array | None, coefficients: Array
    ) -> Array:
        """Those that are concentrated out."""
        if not (isinstance(self.way, Residuals) and self.way.linear):
            return jnp.zeros(0)
        x = self.stage.coordinates.chart.point(coefficients)
        return self.way.coefficients(weighting, offset, x)

    def point(self, coefficients: Array, linear: Array) -> Point:
        """The solver's point for these coefficients, with the law of motion that they imply."""
        x = self.stage.coordinates.chart.point(coefficients)
        point = replace(self.stage.point(x, linear), coefficients=coefficients)
        if isinstance(self.way, Residuals):
            return point
        return replace(point, fit_law=partial(criterion.fitted_law, self.way, x))
