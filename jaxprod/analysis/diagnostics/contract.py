"""Whether a model keeps the promises on which its errors, draws and studies rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxprod.analysis.diagnostics.attempts import attempt
from jaxprod.data.panels.panel import Floats, Panel, require_panel
from jaxprod.data.samples.padding import lengthen
from jaxprod.engine.solving import solve
from jaxprod.errors import JaxprodError, OptionError, held_warnings
from jaxprod.estimators.base import Estimator
from jaxprod.results.fit import Fit

# As shares of a standard error.
_SAME, _SAME_SLOPE = 1e-3, 1e-2
_STEP = 1e-3


def check_estimator(model: Estimator, panel: Panel) -> "pd.Series[float]":
    """Test a model on a panel where it converges. An error says which promises it breaks.

    It gives each promise's largest gap, in standard errors.
    """
    if not isinstance(model, Estimator):
        raise OptionError(f"check_estimator takes a model, not {type(model).__name__}.")
    require_panel(panel, "check_estimator")
    with held_warnings():
        fit = model.fit(panel)
        if not fit.converged:
            raise JaxprodError(f"The fit did not converge ({fit.status}). Use an easier panel.")
        errors = fit.std_errors.to_numpy()
        scale = np.where(errors > 0, errors, 0.01 * (1 + np.abs(fit.params.to_numpy())))
        gaps, broken = {}, []
        for promise, (check, limit, advice) in _PROMISES.items():
            if isinstance(found := attempt(lambda: check(fit)), str):  # noqa: B023
                broken.append(f"{promise}: {found.partition(chr(10))[0]} {advice}")
                continue
            gaps[promise] = float(np.max(np.abs(found) / scale))
            if not gaps[promise] < limit:
                broken.append(
                    f"{promise}: it is off by {gaps[promise]:.2g} standard errors. {advice}"
                )
    if broken:
        raise JaxprodError("\n- ".join([f"{type(model).__name__} breaks these promises.", *broken]))
    return pd.Series(gaps, name="gap")


def _drawn(fit: Fit, *weights: Floats) -> Floats:
    return fit.bootstrap(weights=np.array(weights)).draws.to_numpy()


def _refitted(fit: Fit, firms: list[int]) -> Floats:
    """On a panel of those firms, in that order."""
    panel = fit.panel
    rows = pd.Series(panel._rows).groupby(panel._firm).indices
    copies = [panel._rows[rows[each]] for each in firms]
    frame = panel.frame.iloc[np.concatenate(copies)].reset_index(drop=True)
    frame[panel.firm] = np.repeat(np.arange(len(copies)), list(map(len, copies)))
    other = Panel(frame, firm=panel.firm, time=panel.time, **panel._reading())
    return fit.model.fit(other).params.to_numpy()  # type: ignore[attr-defined]


def _draw_of_ones(fit: Fit) -> Floats:
    ones = np.ones(len(fit.panel.firms))
    return _drawn(fit, ones, ones)[0] - fit.params.to_numpy()


def _copies(fit: Fit) -> Floats:
    counts = np.ones(len(fit.panel.firms), int)
    counts[1::10], counts[2::10] = 2, 0
    drawn = _drawn(fit, 1.0 * counts, 1.0 * counts)[0]
    # Draws with spare moments are recentred, so the weighted fit stands in for them.
    if "hansen" in fit.tests.index:
        frame = fit.panel.frame.assign(_count=fit.panel._series(1.0 * counts[fit.panel._firm], ""))
        weighted = fit.model.fit(fit.panel._with(frame), sampling_weights="_count")  # type: ignore[attr-defined]
        drawn = weighted.params.to_numpy()
    return drawn - _refitted(fit, np.repeat(np.arange(len(counts)), counts).tolist())


def _order(fit: Fit) -> Floats:
    return _refitted(fit, list(range(len(fit.panel.firms)))[::-1]) - fit.params.to_numpy()


def _derivative(fit: Fit) -> Floats:
    """Along a direction in which a unit's move is about one standard error."""
    direction = np.random.default_rng(0).choice([-1.0, 1.0], len(fit.panel.firms))
    above, below = _drawn(fit, 1 + _STEP * direction, 1 - _STEP * direction)
    return (above - below) / (2 * _STEP) - direction[fit._selection.firms] @ fit._influence


def _masked_rows(fit: Fit) -> Floats:
    """A study masks the rows that it cannot use, where a fit removes them."""
    sample = fit._selection.sample
    rows = len(sample.firm) + 1
    optional = fit.model.optional_roles()
    longer = replace(
        sample,
        variables={
            n: lengthen(e, rows, np.nan if n in optional else 0)
            for n, e in sample.variables.items()
        },
        firm=lengthen(sample.firm, rows, sample.nfirms - 1),
        period=lengthen(sample.period, rows, sample.nperiods - 1),
        mask=lengthen(sample.mask, rows, False),
        lag=lengthen(sample.lag, rows, -1),
    )
    return np.asarray(solve(fit.model, longer).inference.estimate.params) - fit.params.to_numpy()


_PROMISES: dict[str, tuple[Callable[[Fit], Floats], float, str]] = {
    "A draw with weights of 1 is the estimate": (
        _draw_of_ones,
        _SAME,
        "A draw runs under vmap, and must follow the fit's solution.",
    ),
    "A weight of 2 is two copies of a firm, and 0 is none": (
        _copies,
        _SAME,
        "Put the weights into every sum, mean and earlier stage.",
    ),
    "The order of the firms does not matter": (
        _order,
        _SAME,
        "Take lags from sample.lag, and not from the row above.",
    ),
    "The derivative in the weights is right": (
        _derivative,
        _SAME_SLOPE,
        "Standard errors come from it. Look for stop_gradient, a grid, a sort or rounding.",
    ),
    "A masked row does not count": (
        _masked_rows,
        _SAME,
        "Weigh rows by sample.row_weights, which is 0 outside sample.mask.",
    ),
}
