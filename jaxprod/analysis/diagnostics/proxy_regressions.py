"""The regressions around a proxy method's first stage, with errors clustered by firm."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.data.grammar.expression import lagged
from jaxprod.data.panels.panel import Floats
from jaxprod.estimators.proxy.first_stage_rows import FirstStageRows
from jaxprod.results.fit import Fit
from jaxprod.results.inference import wald_test

_POINTS, _TAIL = 200, 0.05


class ProxyRegressions:
    """What `check` and the plot of monotonicity ask of a fit's first stage."""

    def __init__(self, fit: Fit) -> None:
        self._stage = stage = FirstStageRows(fit.model, fit._selection)
        self._panel = fit.panel
        self._rows = fit._selection.rows[np.asarray(fit._selection.sample.mask)]
        self._elasticities = fit.elasticities().iloc[self._rows]
        self.proxies, self.free = stage.named("proxy"), stage.named("free")

    def slopes(self, proxy: str) -> tuple[Floats, Floats]:
        """Productivity's derivative in the proxy, and its error, at rows away from the extremes."""
        stage = self._stage
        values = stage.columns(stage.seen)
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], axis=0)
        inner = np.flatnonzero(((values >= low) & (values <= high)).all(axis=1))
        inner = inner[np.lexsort(values[inner].T)]
        rows = inner[np.linspace(0, len(inner) - 1, min(_POINTS, len(inner))).astype(int)]
        step = 1e-20j * (np.array(stage.seen) == proxy)
        derivatives = 1e20 * stage.polynomial(stage.seen, values[rows] + step).imag
        slopes, cov = stage.regress(stage.design, stage.output)
        own = slice(derivatives.shape[1])
        direct = self._elasticities[proxy].to_numpy()[rows] if proxy in self._elasticities else 0
        variances = ((derivatives @ cov[own, own]) * derivatives).sum(axis=1)
        return derivatives @ slopes[own] - direct, np.sqrt(variances)

    def curves(self, proxy: str, levels: Sequence[float]) -> pd.DataFrame:
        """Productivity, up to a constant, along the proxy with the other variables at quantiles.

        Each curve runs over the proxy's usual values among the rows that are nearest to it.
        """
        stage = self._stage
        values = stage.columns(stage.seen)
        place = stage.seen.index(proxy)
        slopes = stage.regress(stage.design, stage.output)[0]
        others = np.delete((values - values.mean(axis=0)) / values.std(axis=0), place, axis=1)
        size = others.sum(axis=1)
        means = self._elasticities.mean().reindex(stage.seen).fillna(0)
        curves = []
        for level in levels:
            near = np.abs(pd.Series(size).rank(pct=True).to_numpy() - level) <= 0.125
            near = near if others.size and near.any() else np.ones(len(near), bool)
            points = np.tile(np.median(values[near], axis=0), (50, 1))
            points[:, place] = np.linspace(*np.quantile(values[near, place], [_TAIL, 1 - _TAIL]))
            terms = stage.polynomial(stage.seen, points)
            productivity = terms @ slopes[: terms.shape[1]] - points @ means.to_numpy()
            curves.append(
                pd.DataFrame(
                    {"level": level, "proxy": points[:, place], "productivity": productivity}
                )
            )
        return pd.concat(curves)

    def lagged_inputs(self) -> "pd.Series[float]":
        """Wald's test that they add nothing to the first stage."""
        names = map(lagged, self._stage.named("free", "state"))
        lags = [self._panel.variable(name).to_numpy()[self._rows] for name in names]
        return self._stage.test_of(np.column_stack(lags))

    def unit_slope(self, proxy: str) -> "pd.Series[float]":
        """Wald's test that output's slope in the proxy alone is 1."""
        stage = self._stage
        values = stage.columns([proxy])
        design = np.hstack([(values - values.mean()) / values.std(), stage.intercepts])
        slopes, cov = stage.regress(design, stage.output)
        return wald_test(slopes[:1] - values.std(), cov[:1, :1])

    def left_in(self, name: str) -> float:
        """The share of an input's variance that the rest of the control function leaves."""
        stage = self._stage
        others = [each for each in stage.settled if each != name]
        design = np.hstack([stage.polynomial(others, stage.columns(others)), stage.intercepts])
        values = stage.columns([name])
        return float(stage.residuals(design, values).var() / values.var())
