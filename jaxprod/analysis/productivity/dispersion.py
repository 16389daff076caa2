"""How much productivity differs between firms, and how long differences last."""

from typing import Any

import numpy as np

from jaxprod.analysis.sources.releasing import Behind, Subset
from jaxprod.analysis.sources.source import Result, Source, productivity_kind
from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.panels.row_groups import Groups, Ranked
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
    periods, period = np.unique(panel._times()[used], return_inverse=True)
    group = source.group[used]
    count = source.group_count * len(periods)
    lag = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[panel._lag(1)[used]]
    now = np.flatnonzero((lag >= 0) & (group == group[lag]))
    yearly = group * len(periods) + period

    def statistic(weights: Floats, productivity: Floats) -> Floats:
        centred = Groups(yearly, count, weights).within(productivity)
        earlier = Groups(yearly[now], count, weights[now]).within(productivity[lag[now]])
        ranked = Ranked(centred)

        def figures(number: Indices, count: int) -> Floats:
            each = Groups(number, count, weights)
            pairs = Groups(number[now], count, weights[now])
            low, lower, upper, high = each.quantiles(ranked, [0.1, 0.25, 0.75, 0.9])
            products = pairs.sum(earlier * productivity[now])
            squares = pairs.sum(earlier**2)
            slopes = np.where(squares > 1e-20, products / squares, np.nan)
            spreads = np.exp(high - low), np.exp(upper - lower), np.sqrt(each.mean(centred**2))
            return np.column_stack([*spreads, slopes])

        return source.by_group_and_period(figures, used, period, len(periods))

    columns = ("90/10", "75/25", "sd", "persistence")
    pairs = Subset(np.isin(np.arange(len(lag)), now), kind="pairs")
    spreads = Groups(yearly, count, source.weights(used)).within(source.values(kind)[used]) ** 2
    behind = Behind(
        "dispersion",
        subsets=[Subset(np.ones(len(lag), bool)), pairs],
        shares=[spreads],
        quantiles=columns[:2],
    )
    return source.tabulate([kind], used, statistic, [*periods.tolist(), "all"], columns, behind)
