"""Olley and Pakes (1996)."""

from dataclasses import dataclass
from typing import ClassVar

from jaxprod.estimators.proxy.least_squares import LeastSquaresProxy


@dataclass(frozen=True, kw_only=True)
class OlleyPakes(LeastSquaresProxy):
    """Log investment as the proxy. `survival=True` adds their correction for exit.

    Investment reveals productivity only where it is positive. `proxy="log(investment)"` leaves
    the other rows out and counts them in `fit.sample`.
    """

    short_name: ClassVar[str] = "op"
