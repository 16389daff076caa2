"""Ackerberg, Caves and Frazer (2015).

With output y, free inputs l, state inputs k and a proxy m, all in logs:

    first stage    y = phi(l, k, m) + noise
    productivity   omega(b) = phi - f(l, k; b)
    innovation     xi(b) = omega(b) - g(omega(b) a period earlier)
    moments        E[xi(b) x (l a period earlier, k)] = 0

f is the technology and g the law of motion. Labour is chosen after xi is seen and capital before,
so lagged labour and current capital are unrelated to it.
"""

from dataclasses import dataclass

from jaxprod.estimators.proxy.base import ProxyEstimator
from jaxprod.parts.moments import Lags, MomentCondition

ACF_MOMENTS = MomentCondition(
    includes_free_inputs=True,  # all of b comes from the moments
    noise="removed",  # the residual is xi alone
    instruments=Lags(free=1, flexible=1, state=0, controls=0),
)


@dataclass(frozen=True, kw_only=True)
class ACF(ProxyEstimator):
    """Every coefficient from the second stage, for a value-added production function.

    The first stage only removes noise from output. The coefficients then make productivity's
    innovation orthogonal to lagged free inputs and to current state inputs and controls.
    """

    @property
    def _moments(self) -> MomentCondition:
        return ACF_MOMENTS
