"""Inference that holds however weak the instruments are."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals
from scipy.special import fdtri

from jaxprod.data.panels.panel import Floats
from jaxprod.errors import DataError


class AndersonRubin(NamedTuple):
    """The F test that the excluded instruments do not explain the residual of a hypothesis.

    A hypothesis is a `combination` of the endogenous regressors and the outcome.
    """

    coefficients: Floats  # equations x instruments
    cov: Floats  # equations x instruments, twice
    residual_df: float

    @staticmethod
    def build(coefficients: Floats, cov: Floats, df: Floats) -> "AndersonRubin":
        """From a `ReducedForm`. Redundant instruments go, and the rest lose their units."""
        size = np.sqrt(np.einsum("eiei->i", cov))
        kept = np.flatnonzero(size > 0)
        if df[1] < len(kept):
            raise DataError(
                f"The Anderson-Rubin test of {len(kept)} instruments needs more firms or rows than "
                "there are. Use fewer instruments."
            )
        scale = size[kept]
        cov = cov[:, kept][..., kept] / scale / scale[:, None, None]
        return AndersonRubin(coefficients[:, kept] / scale, cov, df[1])

    @property
    def df(self) -> int:
        """The number of instruments."""
        return self.coefficients.shape[1]

    def statistic(self, combination: Floats) -> float:
        """The F statistic."""
        value = combination @ self.coefficients
        return float(value @ np.linalg.solve(self._cov(combination, combination), value)) / self.df

    def accepted(self, origin: Floats, slope: Floats, level: float) -> list[tuple[float, float]]:
        """The intervals of b over which the hypothesis `origin + b * slope` is not rejected.

        The statistic crosses its critical value c just where c V(b) - p(b) p(b)' is singular.
        That matrix is quadratic in b, so the crossings are eigenvalues and no grid can miss one.
        """
        critical = fdtri(self.df, self.residual_df, level)

        def term(left: Floats, right: Floats) -> Floats:
            outer = np.outer(left @ self.coefficients, right @ self.coefficients)
            return critical * self.df * self._cov(left, right) - outer

        unit = np.sqrt(np.trace(self._cov(origin, origin)) / np.trace(self._cov(slope, slope)))
        step = unit * slope
        one = np.eye(self.df)
        zero = np.zeros((self.df, self.df))
        constant = term(origin, origin)
        linear = term(origin, step) + term(step, origin)
        roots = eigvals(
            np.block([[zero, one], [-constant, -linear]]),
            np.block([[one, zero], [zero, term(step, step)]]),
        )
        # Spare points do no harm, since each stretch between two is tested.
        ends = [-np.inf, *np.unique(unit * roots[np.isfinite(roots)].real), np.inf]
        intervals: list[tuple[float, float]] = []
        for low, high in pairwise(ends):
            inside = np.tan((np.arctan(low / unit) + np.arctan(high / unit)) / 2) * unit
            if self.statistic(origin + inside * slope) <= critical:
                joins = intervals and intervals[-1][1] == low
                intervals.append((intervals.pop()[0] if joins else float(low), float(high)))
        return intervals

    def _cov(self, left: Floats, right: Floats) -> Floats:
        return np.einsum("e,eifj,f->ij", left, self.cov, right)
