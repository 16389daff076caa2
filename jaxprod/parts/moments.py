"""What a control-function estimator asks of its last stage's residual."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxprod.parts.last_stage.innovation import NoiseRole


class Lags(NamedTuple):
    """For each kind of variable, how many periods back it is dated as an instrument."""

    free: int
    flexible: int
    state: int
    controls: int


# A choice made after productivity is seen responds to the innovation, and its lag does not.
BEFORE_THE_INNOVATION = Lags(free=1, flexible=1, state=0, controls=0)


@dataclass(frozen=True)
class MomentCondition:
    """E[residual x instrument] = 0, with an instrument for each coefficient; or least squares."""

    # Whether the free inputs' elasticities are among the coefficients, or the first stage's.
    includes_free_inputs: bool
    noise: NoiseRole
    instruments: Lags | None  # None for least squares
    # The unrestricted polynomial in lagged variables gives further instruments, and the moments
    # settle the law of motion too.
    minimum_distance: bool = False
