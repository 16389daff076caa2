"""How much productivity differs between firms, and how long differences last."""

from typing import Any

import numpy as np

from jaxprod.analysis.groups import Groups
from jaxprod.analysis.source import Source, productivity_kind
from jaxprod.data.panel import Floats
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit


def dispersion(fit: Fit | Bootstrap, *, residual: bool = True) -> Any:
    """A row a period, and a row `all` for productivity less each period's mean.

    `90/10` and `75/25` are ratios of percentiles of its level, and `sd` is that of its log.
    `persistence` is the slope of the log on its lag. A bootstrap gives a `Bootstrap` of them.
    """
    source, kind = Source(fit), productivity_kind(residual)
    panel, rows = source.panel, ~np.isnan(source.values(kind))
    periods, period = np.unique(panel._times()[rows], return_inverse=True)
    lag = np.append(np.where(rows, np.cumsum(rows) - 1, -1), -1)[panel._lag(1)[rows]]
    now = np.flatnonzero(lag >= 0)

    def spread(groups: Groups, values: Floats) -> list[Floats]:
        low, lower, upper, high = groups.quantiles(values, [0.1, 0.25, 0.75, 0.9])
        return [np.exp(high - low), np.exp(upper - lower), np.sqrt(groups.mean(values**2))]

    def statistic(weights: Floats, productivity: Floats) -> Floats:
        yearly, pairs = (Groups(period[e], len(periods), weights[e]) for e in (slice(None), now))
        centred, earlier = yearly.within(productivity), pairs.within(productivity[lag[now]])
        products, squares = pairs.sum(earlier * productivity[now]), pairs.sum(earlier**2)
        slopes = np.where(squares > 1e-20, products / squares, np.nan)
        pooled = [*spread(Groups(0 * period, 1, weights), centred), products.sum() / squares.sum()]
        return np.vstack([np.column_stack([*spread(yearly, centred), slopes]), np.hstack(pooled)])

    columns = ("90/10", "75/25", "sd", "persistence")
    return source.tabulate([kind], rows, statistic, [*periods.tolist(), "all"], columns)
