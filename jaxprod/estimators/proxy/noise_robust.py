"""What the data say if the proxy is noisy: output's equation with AR(1) productivity taken out.

With inputs x, y - b x - rho (y - b x) a period earlier is an innovation plus noise. Current state
inputs, and the lags of the inputs and of the proxy, are unrelated to it however badly the proxy is
measured. For a given rho it is linear in b, so a grid in rho finds every solution.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import chdtri

from jaxprod.data.panels.panel import Floats
from jaxprod.estimators.proxy.first_stage_rows import FirstStageRows
from jaxprod.numerics.screens import CLEAR_SIGN

_PERSISTENCES = np.linspace(0, 0.99, 100)
# Beyond this the equation is one in differences, whose slopes lagged levels hardly identify.
_MOST_PERSISTENT = 0.965
_HANSEN_LEVEL = 0.01


def credible_solutions(
    model: Any, stage: FirstStageRows, estimates: Mapping[str, float]
) -> Iterator[dict[str, float]]:
    """Elasticities between 0 and 1 that pass Hansen's test, with free inputs that clearly rise.

    Those that the fit took from revenue shares keep its `estimates`.
    """
    shared = stage.named("flexible") if stage.named("log_share") else []
    free = [name for name in stage.named("free", "flexible") if name not in shared]
    inputs, known = [*free, *stage.named("state")], np.array([estimates[n] for n in shared])
    # Output less the inputs' part is (1, -b) @ turn @ (output, inputs).
    turn = np.eye(1 + len(inputs))
    if model.returns_to_scale is not None:
        turn = np.column_stack([turn[:-1, :-1], np.full(len(inputs), -1.0)])
        turn[0, -1] = known.sum() - model.returns_to_scale
    if len(turn) < 2:
        return

    now = np.column_stack([stage.output - stage.columns(shared) @ known, stage.columns(inputs)])
    controls = stage.named("controls", "industry_output", "products")
    shifts = [stage.columns(controls), stage.lags([*controls, *stage.named("shifters")])]
    lagged = dict.fromkeys(stage.named("free", "flexible", "state", "proxy"))
    instruments = np.hstack([stage.columns(stage.named("state")), stage.lags(list(lagged))])
    rows = (stage.before >= 0) & ~np.isnan(shifts[1]).any(axis=1)
    blocks = [now @ turn.T, now[stage.before] @ turn.T, instruments, stage.columns(free)]
    beside = np.hstack(
        [*(each[rows] - each[rows].mean(axis=0) for each in shifts), stage.intercepts[rows]]
    )
    now, earlier, instruments, signed = (stage.residuals(beside, e[rows], rows) for e in blocks)
    count, tested = instruments.shape[1], np.hstack([instruments, signed])
    # Each is clusters x tested columns x (output, inputs).
    current, past = (
        np.stack([stage.by_cluster(tested * column[:, None], rows) for column in each.T], axis=-1)
        for each in (now, earlier)
    )
    slopes, moments, cov = _along_the_grid(current, past, count, instruments.T @ instruments)
    own = moments[:, :count, None]
    hansen = (own.mT @ _inverse(cov[:, :count, :count]) @ own).ravel()
    signs = moments[:, count:] / np.sqrt(np.diagonal(cov, axis1=1, axis2=2)[:, count:])

    passes = hansen < chdtri(max(count - len(turn), 1), _HANSEN_LEVEL)
    passes &= (np.diff(hansen, prepend=0) < 0) & (np.diff(hansen, append=0) > 0)
    passes &= (_PERSISTENCES < _MOST_PERSISTENT) & (signs >= CLEAR_SIGN).all(axis=1)
    for place in sorted(np.flatnonzero(passes), key=hansen.__getitem__):
        elasticities = -(np.append(1, -slopes[place]) @ turn)[1:]
        if ((elasticities > 0) & (elasticities < 1)).all():
            yield dict(zip(inputs, elasticities.tolist(), strict=True))


def _along_the_grid(
    current: Floats, past: Floats, count: int, gram: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each persistence, two-step GMM on the first `count` moments; all moments; their cov."""
    both = np.concatenate([current, past], axis=-1)
    flat = both.reshape(len(both), -1)
    squares = (flat.T @ flat).reshape(*both.shape[1:], *both.shape[1:])
    totals = current.sum(axis=0) - _PERSISTENCES[:, None, None] * past.sum(axis=0)
    weighting = _inverse(gram[None])
    for _ in range(2):
        products = totals[:, :count].mT @ weighting @ totals[:, :count]
        slopes = (_inverse(products[:, 1:, 1:]) @ products[:, 1:, :1])[..., 0]
        loadings = np.insert(-slopes, 0, 1, axis=1)
        of_both = np.hstack([loadings, -_PERSISTENCES[:, None] * loadings])
        cov = np.einsum("iajb,pa,pb->pij", squares, of_both, of_both)
        weighting = _inverse(cov[:, :count, :count])
    return slopes, (totals @ loadings[..., None])[..., 0], cov


def _inverse(matrices: Floats) -> Floats:
    """Of each, passing over columns that repeat others, in any units."""
    squares = np.diagonal(matrices, axis1=1, axis2=2)
    scale = np.sqrt(np.where(squares > 0, squares, 1))
    scales = scale[:, None] * scale[..., None]
    return np.asarray(np.linalg.pinv(matrices / scales, 1e-11, hermitian=True) / scales)
