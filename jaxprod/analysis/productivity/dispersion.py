"""How much productivity differs between firms, and how long differences last."""

from typing import Any

import numpy as np

from jaxprod.analysis.sources.releasing import Behind, Subset
from jaxprod.analysis.sources.source import Result, Source, productivity_kind
from jaxprod.data.panels.panel import Floats
from jaxprod.numerics.arrays import namespace
from jaxprod.results.fitted import Rows


def dispersion(fit: Result, *, residual: bool = True, rows: Rows = "all") -> Any:
    """A row a period, and a row `all` for productivity less each period's mean.

    `90/10` and `75/25` are ratios of percentiles of its level, and `sd` is that of its log.
    `persistence` is the slope of the log on its lag. A bootstrap gives a `Bootstrap` of them.
    Groups have these rows each. A group `all` pools their deviations from their own means.
    `rows` is that of `decompose`.
    """
    source = Source(fit, rows=rows)
    kind = productivity_kind(residual)
    panel = source.panel
    used = ~np.isnan(source.values(kind)) & source.weighed
    periods, table_of = source.tables(used)
    group = source.group[used]
    lag = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[panel._lag(1)[used]]
    has_lag = (lag >= 0) & (group == group[lag])

    def statistic(weights: Floats, productivity: Floats) -> Floats:
        xp, table, pairs = namespace(weights), table_of(weights), table_of(weights * has_lag)
        centred, earlier = table.cells.within(productivity), pairs.cells.within(productivity[lag])
        low, lower, upper, high = table.quantiles(table.ranked(centred), [0.1, 0.25, 0.75, 0.9])
        products, squares = pairs.sum(earlier * productivity), pairs.sum(earlier**2)
        slopes = xp.where(squares > 1e-20, products / squares, np.nan)
        spreads = xp.exp(high - low), xp.exp(upper - lower), xp.sqrt(table.mean(centred**2))
        return xp.stack([*spreads, slopes], axis=-1)

    columns = ("90/10", "75/25", "sd", "persistence")
    pairs = Subset(has_lag, kind="pairs")
    spreads = table_of(source.weights(used)).cells.within(source.values(kind)[used]) ** 2
    behind = Behind(
        "dispersion",
        subsets=[Subset(np.ones(len(lag), bool)), pairs],
        shares=[spreads],
        quantiles=columns[:2],
    )
    return source.tabulate([kind], used, statistic, [*periods, "all"], columns, behind)
