"""Ackerberg, Caves and Frazer (2015)."""

from dataclasses import dataclass

from jaxprod.estimators.proxy.base import ProxyEstimator
from jaxprod.parts.equations.language import Data, Moments, Named


def acf(model: ProxyEstimator, d: Data, b: Named) -> Moments:
    """With output y, free inputs l, state inputs k and a proxy m, all in logs:

        first stage    y = phi(l, k, m) + noise
        productivity   omega(b) = phi - f(l, k; b)
        innovation     xi(b) = omega(b) - g(omega(b) a period earlier)
        moments        E[xi(b) x (l a period earlier, k)] = 0

    Labour is chosen after xi is seen and capital before, so lagged labour and current capital are
    unrelated to it.
    """
    first = model._first_stage(d)
    f = model._production(d, b, first)
    omega = first.fitted - f.output
    g = model._law_of_motion(d, omega)
    return Moments(g.innovation, model._instruments(d), **model._results(d, b, first, f, g))


@dataclass(frozen=True, kw_only=True)
class ACF(ProxyEstimator):
    """Every coefficient from the second stage, for a value-added production function.

    The first stage only removes noise from output. The coefficients then make productivity's
    innovation orthogonal to lagged free inputs and to current state inputs and controls.
    """

    def equations(self, d: Data, b: Named) -> Moments:
        return acf(self, d, b)
