"""`compare`."""

import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Literal

import numpy as np

from jaxprod.analysis.attempts import attempt, attempt_fit
from jaxprod.analysis.comparison import Comparison, Outcomes
from jaxprod.analysis.residual_bootstrap import residual_bootstrap
from jaxprod.data.ids import encode_ids
from jaxprod.data.panel import Flags, Panel, require_panel
from jaxprod.engine.drawing import Placement
from jaxprod.errors import (
    DataError,
    JaxprodWarning,
    OptionError,
    listing,
    suggestion,
)
from jaxprod.estimators.base import Estimator, check_estimators
from jaxprod.options import check_choice, check_integer
from jaxprod.replicate.keys import MOST_RUNS, check_seed
from jaxprod.replicate.weights import choose_scheme
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit


def compare(
    estimators: Mapping[str, Estimator],
    panel: Panel,
    *,
    by: str | None = None,
    window: int | None = None,
    draws: int = 1000,
    seed: int = 0,
    resample: Literal["firms", "residuals"] = "firms",
    residuals_of: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several estimators to one panel, and bootstrap them all on the same draws.

    Args:
        estimators: The models, by the names that the results show. One that fails is reported.
        panel: The data.
        by: A column, such as the industry, for each of whose values all are fitted.
        window: Or the length of a run of periods, for each of which all are fitted.
        draws: 0 leaves the bootstrap out, and with it the tests of differences.
        seed: Draw i depends only on the seed and on i.
        resample: Whole firms, or single rows' residuals with the inputs held fixed.
        residuals_of: The estimator whose coefficients and residuals make every such draw; by
            default each uses its own.
        progress: Whether to show bars; by default, only on a terminal.
    """
    check_estimators(estimators)
    require_panel(panel, "compare")
    check_choice("resample", resample, ("firms", "residuals"))
    check_choice("progress", progress, (None, True, False))
    draws, seed = check_integer("draws", draws, 2 * (draws != 0), MOST_RUNS), check_seed(seed)
    if residuals_of is not None and resample != "residuals":
        raise OptionError('residuals_of is for resample="residuals". Add that.')
    if residuals_of is not None and residuals_of not in estimators:
        raise OptionError(
            f"{residuals_of!r} is no estimator. {suggestion(residuals_of, estimators)}"
        )

    rows = _groups(panel, by, window)
    panels = [panel if key is None else panel._with(panel.frame, own) for key, own in rows.items()]
    fits = {
        name: [attempt_fit(model, each) for each in panels] for name, model in estimators.items()
    }

    def drawn(fit: Fit, origin: Fit | str) -> Bootstrap:
        if resample == "firms":
            scheme = choose_scheme(
                fit._selection, "resample", draws, seed, None, None, everyone=True
            )
            return fit._draw(scheme, Placement(progress=progress))
        if isinstance(origin, str):
            raise DataError(f"There are no residuals, since {residuals_of} failed.")
        return residual_bootstrap(fit, origin, draws, seed)

    groups = {group: Outcomes(own, {}, {}, {}) for group, own in rows.items()}
    for name, own in fits.items():
        for outcomes, fit, origin in zip(
            groups.values(), own, fits[residuals_of or name], strict=True
        ):
            if isinstance(fit, str):
                outcomes.failures[name] = fit
                continue
            outcomes.fits[name] = fit
            boot = attempt(partial(drawn, fit, origin)) if draws else None
            if isinstance(boot, Bootstrap) and boot._usable.sum() > 1:
                outcomes.boots[name] = boot
            elif boot is not None:
                reason = boot if isinstance(boot, str) else " ".join(boot.notes)
                outcomes.failures[name] = (
                    f"Only its bootstrap failed, so its errors are analytic. {reason}"
                )
    result = Comparison(panel, groups, by or (window and "window") or None, resample)
    if failed := [str(key) for key in result.failures]:
        message = f"{listing(failed)} failed. The result's failures say why."
        warnings.warn(message, JaxprodWarning, stacklevel=2)
    return result


def _groups(panel: Panel, by: str | None, window: int | None) -> dict[Hashable, Flags]:
    """The rows of each."""
    if by is not None and window is not None:
        raise OptionError("Give by or window, not both. For both, compare each group's own panel.")
    located = np.isin(np.arange(len(panel)), panel._rows)
    if window is not None:
        times, calendar = panel._periods(), panel._calendar.astype(int)
        reach = check_integer("window", window, 1, calendar[-1] - calendar[0] + 1) - 1
        return {
            "-".join(map(str, panel._labels([first, first + reach]))): located
            & (times >= first)
            & (times <= first + reach)
            for first in calendar[calendar + reach <= calendar[-1]]
        }
    if by is None:
        return {None: located}
    codes, values = encode_ids(panel._column(by))
    if (lacking := (codes < 0)[panel._rows]).all():
        raise DataError(f"No row has a value of {by!r}. Check the column.")
    if lacking.any():
        places = panel._places(lacking)
        message = f"{lacking.sum():,} rows have no {by!r}, and are in no group: {places}."
        warnings.warn(message, JaxprodWarning, stacklevel=3)
    return {values.tolist()[code]: codes == code for code in np.unique(codes[located]) if code >= 0}
