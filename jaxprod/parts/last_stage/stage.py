"""A last stage under one weighting of the firms: what to solve, and what a solution means."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.sampling import UNWEIGHTED, Sampling
from jaxprod.numerics.status import Status
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.last_stage.by_sums import PowerSums
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.law_of_motion import FittedLaw


class Point(NamedTuple):
    """Where a solver ended."""

    x: Array  # d
    coefficients: Array  # d
    linear: Array  # q: see `Residuals`
    law: FittedLaw | None  # of an `Innovation`


class Report(NamedTuple):
    """The parameters and other figures that a point of the solver stands for."""

    params: Array
    persistence: Array  # the autocorrelation of productivity
    tested: Mapping[str, Array] = {}  # sets of numbers that a Wald test compares with zero


class LastStage(NamedTuple):
    """With `PowerSums`, and a `report` that is a pytree of sums, it holds no rows."""

    equation: Innovation | Residuals | PowerSums
    coordinates: Coordinates
    pairs: Array  # how many there are
    report: Callable[[Point], Report]
    identified: ArrayLike = True  # parameters or scalar: as far as earlier stages can tell
    status: ArrayLike = Status.CONVERGED.value  # of earlier stages
    # What the fit keeps of each row, in `Inference.arrays`.
    by_row: Callable[[Point], Mapping[str, Array]] | None = None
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
        return 0 if self.equation.instruments is None else len(self.equation.instruments)

    @property
    def linear(self) -> int:
        """How many further coefficients enter linearly and are solved for, which is written q."""
        if isinstance(self.equation, Innovation):
            return len(self.equation.law.terms) * self.equation.law_by_moments
        return self.equation.linear if isinstance(self.equation, Residuals) else 0

    @property
    def overidentified(self) -> bool:
        """Whether there are more moments than coefficients."""
        return self.instruments > self.unknowns + self.linear

    def on_rows(self) -> Residuals:
        """The form that is differentiable in the weights."""
        assert not isinstance(self.equation, PowerSums)
        return self.equation.on_rows() if isinstance(self.equation, Innovation) else self.equation
