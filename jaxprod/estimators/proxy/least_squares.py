"""Olley-Pakes and Levinsohn-Petrin, which differ only in their proxy."""

from dataclasses import dataclass
from typing import Literal

from jaxprod.estimators.base import option
from jaxprod.estimators.proxy.base import ProxyEstimator
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_choice
from jaxprod.parts.equations.language import Data, Moments, Named

_MOST_EXPANDED_TERMS = 150


@dataclass(frozen=True, kw_only=True)
class LeastSquaresProxy(ProxyEstimator):
    """Free inputs from the first stage; the rest minimise the squares of innovation plus noise."""

    second_stage: Literal["implied", "joint", "recursive", "minimum-distance"] = option(
        "implied",
        "fit the law of motion to implied productivity, or jointly to output; or recursive, or "
        "minimum-distance",
    )

    def equations(self, d: Data, b: Named) -> Moments:
        """With output y, free inputs l, state inputs k and a proxy m, all in logs:

        first stage    y = a l + phi(k, m) + noise
        productivity   omega(b) = phi - b k
        innovation     xi(b) = omega(b) - g(omega(b) a period earlier)
        criterion      the mean of (xi(b) + noise)**2
        """
        first = self._first_stage(d)
        f = self._production(d, b, first)
        omega = first.fitted - f.output
        if self.second_stage == "implied":
            g = self._law_of_motion(d, omega)
            residual = g.innovation if self.capital_instruments else g.innovation + first.residual
        else:
            distance = self.second_stage == "minimum-distance"
            g = self._law_of_motion(d, omega, first.residual, distance)
            residual = g.innovation
        instruments = self._instruments(d) if self._has_instruments else ()
        return Moments(residual, instruments, **self._results(d, b, first, f, g))

    @property
    def _settles_free_inputs(self) -> bool:
        return True

    @property
    def _has_instruments(self) -> bool:
        # Least squares would be biased by an input that responds to the innovation.
        instrumented = self._estimates_flexible or self.instruments or self.capital_instruments
        return bool(instrumented) or not self._minimises_squares

    @property
    def _minimises_squares(self) -> bool:
        return self.second_stage in ("implied", "joint")

    @property
    def _is_basic(self) -> bool:
        return super()._is_basic and self._minimises_squares

    def _refusals(self) -> list[tuple[object, str]]:
        forms = ("implied", "joint", "recursive", "minimum-distance")
        check_choice("second_stage", self.second_stage, forms)
        distance = self.second_stage == "minimum-distance"
        expanded = self._law_variables + self.markov_lags * len(self._coefficient_names)
        return [
            *super()._refusals(),
            (
                distance and (self.law_of_motion == "local" or self.weighting == "cue"),
                "Minimum distance fits a polynomial law of motion in two steps. Leave out "
                "law_of_motion and weighting.",
            ),
            (
                distance and term_count(expanded, self.markov_degree) > _MOST_EXPANDED_TERMS,
                f"Minimum distance would start from more than {_MOST_EXPANDED_TERMS} coefficients. "
                "Lower markov_degree.",
            ),
        ]
