"""A last stage under one weighting of the firms: what to solve, and what a solution means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.sampling import UNWEIGHTED, Sampling
from jaxprod.numerics.status import Status
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.last_stage.by_sums import PowerSums
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.last_stage.system import System
from jaxprod.parts.law_of_motion import FittedLaw


@dataclass(frozen=True)
class Point:
    """One of a solver's."""

    x: Array  # d
    coefficients: Array  # d
    linear: Array  # q: see `Residuals`
    fit_law: Callable[[], FittedLaw | None]

    @cached_property
    def law(self) -> FittedLaw:
        """That of a stage that has one. It is fitted only if something asks for it."""
        fitted = self.fit_law()
        assert fitted is not None
        return fitted


class Reports(NamedTuple):
    """What a point stands for."""

    params: Callable[[Point], Array]
    persistence: Callable[[Point], Array]  # the autocorrelation of productivity
    # Sets of numbers that a Wald test compares with zero.
    tested: Callable[[Point], Mapping[str, Array]]
    # What a fit keeps, as `Inference.statistics` and `Inference.arrays`.
    details: Callable[[Point], tuple[Mapping[str, Array], Mapping[str, Array]]]


class LastStage(NamedTuple):
    """With `PowerSums` it holds no rows."""

    equation: Innovation | System | PowerSums
    coordinates: Coordinates
    pairs: Array  # how many there are
    reports: Reports
    identified: ArrayLike = True  # parameters or scalar: as far as earlier stages can tell
    status: ArrayLike = Status.CONVERGED.value  # of earlier stages
    sampling: Sampling = UNWEIGHTED
    # The moments' variance at x and the linear coefficients, if the stage has a formula for it.
    # Standard errors then allow for its being estimated, which matters when moments are many.
    variance: Callable[[Sampling, Array, Array], Array] | None = None

    @property
    def unknowns(self) -> int:
        """How many coefficients the solver searches over, which is written d."""
        return len(self.coordinates.chart.centre)

    @property
    def instruments(self) -> int:
        """How many instruments there are, which is written l. Least squares has none."""
        if isinstance(self.equation, PowerSums):
            return self.equation.partners.instruments
        if isinstance(self.equation, System):
            return self.equation.moments
        return 0 if self.equation.instruments is None else len(self.equation.instruments)

    @property
    def linear(self) -> int:
        """How many further coefficients enter linearly and are solved for, which is written q."""
        return self.equation.linear if isinstance(self.equation, System) else 0

    @property
    def overidentified(self) -> bool:
        """Whether there are more moments than coefficients."""
        return self.instruments > self.unknowns + self.linear

    @property
    def scale(self) -> Array:
        """From a mean square in productivity's unit to a sum in the data's."""
        return self.pairs * self.coordinates.unit**2

    def on_rows(self) -> Residuals:
        """The form that is differentiable in the weights."""
        assert not isinstance(self.equation, PowerSums)
        return self.equation.on_rows()

    def point(self, x: Array, linear: Array) -> Point:
        """With its law fitted on the rows."""

        def fit_law() -> FittedLaw | None:
            assert not isinstance(self.equation, PowerSums)
            return self.equation.fitted_law(
                x, linear if isinstance(self.equation, System) else None
            )

        return Point(x, self.coordinates.chart.coefficients(x), linear, fit_law)


# From one weight per firm to the last stage, with the earlier stages solved.
Statement: TypeAlias = Callable[[Array], LastStage]
