"""How a computation ended. Traced code returns a code; the host turns it into words."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of one fit or one draw. Stored results keep these numbers: never reuse one."""

    CONVERGED = 0
    NO_ROOT = 1
    AT_BOUND = 2
    NOT_CONVERGED = 3
    NOT_IDENTIFIED = 4
    NOT_FINITE = 5

    @property
    def label(self) -> str:
        """The name that tables show."""
        return self.name.lower()

    @property
    def message(self) -> str:
        """What happened, as a clause."""
        return _MESSAGES[self]

    @property
    def failed(self) -> bool:
        """Whether the numbers that come with this status are unfit for inference."""
        return self not in USABLE


USABLE = (Status.CONVERGED, Status.NO_ROOT, Status.AT_BOUND)

_MESSAGES = {
    Status.CONVERGED: "the solver converged",
    Status.NO_ROOT: "the solver found a minimum of the criterion, but no root of the moments",
    Status.AT_BOUND: "a coefficient lies on its bound",
    Status.NOT_CONVERGED: "the solver stopped short of a solution",
    Status.NOT_IDENTIFIED: "a coefficient is not identified",
    Status.NOT_FINITE: "the result is not a finite number",
}
