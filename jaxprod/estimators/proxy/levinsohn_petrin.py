"""Levinsohn and Petrin (2003)."""

from dataclasses import dataclass
from typing import ClassVar

from jaxprod.estimators.proxy.least_squares import LeastSquaresProxy


@dataclass(frozen=True, kw_only=True)
class LevinsohnPetrin(LeastSquaresProxy):
    """A log intermediate input as the proxy. For gross output, list it in `flexible` too."""

    short_name: ClassVar[str] = "lp"
