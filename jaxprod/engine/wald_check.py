"""Whether the Wald interval and the S test disagree, without the cost of a robust set."""

from collections.abc import Sequence

import numpy as np

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.moments import MomentFunction, standardised

_ERRORS = 1.96
# The robust interval would be longer or shorter on one side by about this factor.
_MUCH = 1.5


def disagreeing(moments: MomentFunction, places: Sequence[int]) -> list[int]:
    """The parameters at whose Wald limits S has risen by far more, or far less, than 1.96^2."""
    centre = moments.with_slopes(np.zeros((1, moments.unknowns)))
    residual, jacobian = standardised(centre, 0)
    assert centre.slopes is not None
    gradients = centre.slopes[0, -centre.params.shape[1] :]
    # An elasticity from an earlier stage does not move with the point.
    places = [place for place in places if gradients[place].any()]
    if not places or not np.isfinite(jacobian).all():
        return []
    inverse = np.linalg.pinv(jacobian, rcond=1e-9)
    loadings = gradients[places] @ inverse
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    directions = _ERRORS * (loadings / np.where(lengths > 0, lengths, 1)) @ inverse.T
    ends = moments.with_slopes(np.vstack([directions, -directions]))
    found = []
    for number, place in enumerate([*places, *places]):
        # Every direction that leaves the parameter as it is stays open.
        others = np.linalg.svd(gradients[place][None])[2][1:].T
        at_end, slopes = standardised(ends, number)
        rise = _left(at_end, slopes @ others) - _left(residual, jacobian)
        if not (_ERRORS / _MUCH) ** 2 < rise < (_ERRORS * _MUCH) ** 2 and place not in found:
            found.append(place)
    return sorted(found)


def _left(residual: Floats, jacobian: Floats) -> float:
    """The sum of squares after the best linear step."""
    if not np.isfinite(residual.sum() + jacobian.sum()):
        return np.inf
    return float(np.sum((residual - jacobian @ np.linalg.lstsq(jacobian, residual)[0]) ** 2))
