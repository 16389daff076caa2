"""The coefficients that one fit cannot reject, as moves away from its estimate."""

from typing import Protocol

import numpy as np
from scipy.special import chdtri

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.prediction import shiftable
from jaxprod.errors import OptionError
from jaxprod.results.fit import Fit
from jaxprod.results.given import Given, shifted_by
from jaxprod.results.weak import accepted_points, can_invert


class Range(Protocol):
    """A set of coefficients.

    Attributes:
        is_rejected: Whether the data reject every plausible value. It then holds the best.
    """

    is_rejected: bool

    @property
    def centre(self) -> Floats | None:
        """A move within it; None if it is empty."""

    def reaching(self, directions: Floats) -> Floats:
        """Moves within it, among them its ends in each of those directions."""

    def fit_at(self, move: Floats) -> Fit:
        """The fit there, as `Fit.at` gives one."""


def range_of(fit: Fit, level: float) -> Range:
    """The robust set where the model has one, and else Wald's ellipse."""
    return _Robust(fit, level) if can_invert(fit.model) and fit._found else _Wald(fit, level)


class _Robust:
    def __init__(self, fit: Fit, level: float) -> None:
        self._fit, self._points = fit, accepted_points(fit, level, keep_positive=True)
        self.is_rejected = self._points.is_rejected

    @property
    def centre(self) -> Floats | None:
        return self._points.best if len(self._points.moves) else None

    def reaching(self, directions: Floats) -> Floats:
        self._points.extend(directions)
        return self._points.moves

    def fit_at(self, move: Floats) -> Fit:
        (params,), (solution,) = self._points.at(move[None])
        return self._fit._at(Given(params, solution, 0 * params))


class _Wald:
    """Its moves are in standard errors. Controls follow the elasticities as they do in samples."""

    def __init__(self, fit: Fit, level: float) -> None:
        names = [name for name in fit.model._elasticity_names if name in shiftable(fit.model)]
        if not names:
            raise OptionError(f"{fit._method} has no elasticity of a logged input to vary.")
        places = list(map(fit._names.index, names))
        cov = np.nan_to_num(fit._cov)
        variances, axes = np.linalg.eigh(cov[np.ix_(places, places)])
        kept = variances > 1e-10 * variances.max()
        self._fit, self._loadings = fit, cov[:, places] @ axes[:, kept] / np.sqrt(variances[kept])
        self._radius = float(np.sqrt(chdtri(max(kept.sum(), 1), 1 - level)))
        self.is_rejected = False

    @property
    def centre(self) -> Floats | None:
        return np.zeros(self._loadings.shape[1])

    def reaching(self, directions: Floats) -> Floats:
        others = np.random.default_rng(0).normal(size=(16, self._loadings.shape[1]))
        ends = np.vstack([directions, others])
        ends *= self._radius / np.linalg.norm(ends, axis=1, keepdims=True)
        return np.vstack([0 * ends[0], ends, ends[len(directions) :] / 2])

    def fit_at(self, move: Floats) -> Fit:
        return self._fit._at(shifted_by(self._fit, self._loadings @ move))
