"""Draws that keep the inputs, and give each row another row's residual."""

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.row_values import FitValues
from jaxprod.compiling import cache
from jaxprod.engine.solving import rows_for, solve
from jaxprod.errors import OptionError
from jaxprod.numerics.status import Status
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit


@cache.scope()
def residual_bootstrap(fit: Fit, origin: Fit, draws: int, seed: int) -> Bootstrap:
    """Fit `fit`'s model, search and all, to outputs made from `origin`'s coefficients.

    The residual is log productivity less its mean, in each period if `origin` has time effects, and
    in each level that it absorbs. A row without one keeps its output.
    """
    model = fit.model
    panel = fit.panel
    (name,) = origin.model.roles()["output"]
    if model.roles()["output"] != (name,):
        raise OptionError(
            f"The residuals are those of {name!r}, and this model has another output."
        )
    residuals = pd.Series(FitValues(origin, "sample").values("productivity"))
    output = panel._evaluate(name).values
    period = panel._period * getattr(origin.model, "time_effects", False)
    absorbed = origin.model.roles().get("absorb", ()) if origin._selection.sample.nlevels else ()
    for levels in absorbed:
        period = panel._evaluate(levels).values * len(panel._calendar) + period
    centred = (residuals - residuals.groupby(period).transform("mean")).to_numpy()
    rows = np.flatnonzero(~np.isnan(centred))

    params = np.full((draws, len(fit.params)), np.nan)
    status = np.full(draws, Status.NOT_FINITE, np.int8)
    for draw in range(draws):
        # A number for every row of the panel, so that models on different rows share their luck.
        luck = np.random.default_rng([seed, draw]).random(len(output))[rows]
        drawn = output.copy()
        drawn[rows] += centred[rows[(luck * len(rows)).astype(int)]] - centred[rows]
        # A column named like the expression takes its place, in lags too.
        other = panel._with(panel.frame.assign(**{name: panel._series(drawn, name).to_numpy()}))
        estimate = solve(model, rows_for(model, other).sample, repeated=True).inference.estimate
        status[draw] = estimate.status
        if not Status(int(status[draw])).failed:
            params[draw] = estimate.params
    description = f"resampling {len(rows):,} residuals of {origin._method}, seed {seed}"
    unknown = np.full((1, params.shape[1]), np.nan)
    boot = Bootstrap(fit.params, pd.DataFrame(params), status, unknown, description)
    boot._doubts = fit.doubts
    return boot
