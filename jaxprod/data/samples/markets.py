"""The markets of a demand model, which the data show: their firms share industry output."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Floats, Indices, Panel
from jaxprod.data.samples.survey import Survey

# For each demand elasticity. With fewer, clustering by market would leave next to nothing.
FEWEST_MARKETS = 10


def clustered_by_market(
    panel: Panel,
    survey: Survey,
    models: Iterable[Mapping[str, Sequence[str]]],
    by: Sequence[str] = (),
) -> tuple[Panel, Survey]:
    """Unless a cluster is named: the panel with a column of markets, and those as the clusters.

    `models` are given by their roles. Every group of `by` must have enough markets.
    """
    roles = next((each for each in models if each.get("industry_output")), None)
    if roles and survey.cluster == panel.firm:
        return panel, replace(survey, cluster=None)
    if survey.cluster is not None or roles is None:
        return panel, survey
    (output,) = roles["industry_output"]
    market = markets_of(panel, output)
    known = ~np.isnan(panel._evaluate(output).values)
    parts: list[Indices | Floats] = [panel._codes(name) for name in by]
    for name in roles.get("segments", ()):
        is_category = parse(name, panel.frame.columns).uses("dummies")
        parts.append(panel._codes(name) if is_category else panel._evaluate(name).values)
    markets = pd.Series(market[known]).groupby([each[known] for each in (0 * market, *parts)])
    if not markets.nunique().min() >= FEWEST_MARKETS or market.max() + 1 == len(panel.firms):
        return panel, survey
    name = f"markets of {output}"
    frame = panel.frame.assign(**{name: panel._series(market.astype(float), name).to_numpy()})
    return panel._with(frame), replace(survey, cluster=name)


def markets_of(panel: Panel, output: str) -> Indices:
    """For each sorted row, the market that its firm is mostly in. One without any is its own."""
    rows = pd.DataFrame(
        {"firm": panel._firm, "period": panel._period, "value": panel._evaluate(output).values}
    ).dropna()
    # In the base year of an index, all markets have one value.
    distinct = rows.groupby("period")["value"].transform("nunique")
    rows = rows[distinct >= min(2, distinct.max())]
    rows["cell"] = rows.groupby(["period", "value"]).ngroup()
    rows["before"] = rows.groupby("firm")["cell"].shift()
    # A market goes on where most of its firms go, if most of those there come from it.
    flows = rows[["before", "cell"]].value_counts().reset_index()
    links = flows[~flows["before"].duplicated() & ~flows["cell"].duplicated()].sort_values("cell")
    first = np.arange(len(rows))
    for before, cell in zip(links["before"].astype(int), links["cell"], strict=True):
        first[cell] = first[before]
    rows["market"] = first[rows["cell"]]
    usual = rows[["firm", "market"]].value_counts().reset_index().drop_duplicates("firm")
    market = len(rows) + np.arange(len(panel.firms))
    market[usual["firm"]] = usual["market"]
    return np.unique(market, return_inverse=True)[1][panel._firm]
