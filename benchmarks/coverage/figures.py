"""From replications to the shares that the table shows."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.panel import Floats


class Effort(NamedTuple):
    """A cell stops at so many `replications`, or once it has run so many `seconds`."""

    replications: int
    seconds: float

    def numbers(self) -> Iterator[int]:
        """The first replication compiles, and does not count towards the time."""
        yield 0
        end = time.perf_counter() + self.seconds
        for number in range(1, self.replications):
            if time.perf_counter() > end:
                return
            yield number


def warp_coverage(errors: Floats, departures: Floats) -> float:
    """That of the percentile interval, from one draw's departure from each estimate.

    This is the method of Giacomini, Politis and White (2013).
    """
    lower, upper = np.nanquantile(departures, [0.025, 0.975])
    return float(np.mean((lower <= -errors) & (-errors <= upper)))
