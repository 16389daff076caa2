"""The regressions around a proxy method's first stage, with errors clustered by firm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.source import Source
from jaxprod.data.grammar.expression import lagged
from jaxprod.data.panels.panel import Floats
from jaxprod.data.panels.row_groups import Groups
from jaxprod.estimators.proxy.options import ProxyOptions
from jaxprod.numerics.polynomial import exponents
from jaxprod.results.fit import Fit
from jaxprod.results.inference import wald_test

_POINTS, _TAIL, _DEPENDENT = 200, 0.05, 1e-7


class ProxyRegressions:
    """The control function is a polynomial of the model's degree, whatever its own first stage."""

    def __init__(self, fit: Fit) -> None:
        model: Any = fit.model
        source = Source(fit, rows="sample")
        self._roles = model.roles()
        self._model = model
        self._panel = fit.panel
        self._rows = ~np.isnan(source.values("productivity"))
        self.proxies, self.free = self._roles["proxy"], self._roles["free"]
        self._elasticities = pd.DataFrame(
            source.values("elasticities")[self._rows], columns=model.input_names()
        )
        settled = self._named("state", "flexible", "proxy", "conditioning", "industry_output")
        self._settled = list(dict.fromkeys(settled))
        late = isinstance(model, ProxyOptions) and not model._settles_free_inputs
        self._seen = list(dict.fromkeys([*self.free * late, *settled]))
        linear = dict.fromkeys(self._named("free", "controls", "linear_conditioning"))
        self._linear = [name for name in linear if name not in self._seen]
        survey = fit._selection.survey
        period = self._panel._period[self._rows]
        self._cluster = self._panel._codes(survey.cluster or self._panel.firm)[self._rows]
        self._weights = source.weights(self._rows)
        self._level = np.zeros(len(period), np.intp)
        for name in self._roles.get("absorb", ()) if fit._selection.sample.nlevels else ():
            self._level = self._columns([name])[:, 0].astype(np.intp)
        self._intercepts = pd.get_dummies(period * model.time_effects).to_numpy(float)
        self._output = self._columns(self._roles["output"])[:, 0]

    def slopes(self, proxy: str) -> tuple[Floats, Floats]:
        """Productivity's derivative in the proxy, and its error, at rows away from the extremes."""
        values = self._columns(self._seen)
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], axis=0)
        inner = np.flatnonzero(((values >= low) & (values <= high)).all(axis=1))
        inner = inner[np.lexsort(values[inner].T)]
        rows = inner[np.linspace(0, len(inner) - 1, min(_POINTS, len(inner))).astype(int)]
        step = 1e-20j * (np.array(self._seen) == proxy)
        derivatives = 1e20 * self._polynomial(self._seen, values[rows] + step).imag
        slopes, cov = self._regress(self._first_stage(), self._output, slice(None))
        own = slice(derivatives.shape[1])
        direct = self._elasticities[proxy].to_numpy()[rows] if proxy in self._elasticities else 0
        variances = ((derivatives @ cov[own, own]) * derivatives).sum(axis=1)
        return derivatives @ slopes[own] - direct, np.sqrt(variances)

    def curves(self, proxy: str, levels: Sequence[float]) -> pd.DataFrame:
        """Productivity, up to a constant, along the proxy with the other variables at quantiles.

        Each curve runs over the proxy's usual values among the rows that are nearest to it.
        """
        values = self._columns(self._seen)
        place = self._seen.index(proxy)
        slopes = self._regress(self._first_stage(), self._output, slice(None))[0]
        others = np.delete((values - values.mean(axis=0)) / values.std(axis=0), place, axis=1)
        size = others.sum(axis=1)
        means = self._elasticities.mean().reindex(self._seen).fillna(0)
        curves = []
        for level in levels:
            near = np.abs(pd.Series(size).rank(pct=True).to_numpy() - level) <= 0.125
            near = near if others.size and near.any() else np.ones(len(near), bool)
            points = np.tile(np.median(values[near], axis=0), (50, 1))
            points[:, place] = np.linspace(*np.quantile(values[near, place], [_TAIL, 1 - _TAIL]))
            terms = self._polynomial(self._seen, points)
            productivity = terms @ slopes[: terms.shape[1]] - points @ means.to_numpy()
            curves.append(
                pd.DataFrame(
                    {"level": level, "proxy": points[:, place], "productivity": productivity}
                )
            )
        return pd.concat(curves)

    def lagged_inputs(self) -> "pd.Series[float]":
        """Wald's test that they add nothing to the first stage."""
        names = [lagged(name) for name in self._named("free", "state")]
        lags = self._columns([name for name in names if name not in self._seen])
        rows = ~np.isnan(lags).any(axis=1)
        stage = self._first_stage()[rows]
        left = self._residuals(stage, lags[rows], rows)
        left = (
            left[:, left.var(axis=0) > _DEPENDENT**2 * lags[rows].var(axis=0)]
            if rows.any()
            else left
        )
        if not left.size or rows.sum() <= stage.shape[1] + left.shape[1]:
            return pd.Series([np.nan] * 3)
        slopes, cov = self._regress(
            np.hstack([left / left.std(axis=0), stage]), self._output[rows], rows
        )
        return wald_test(slopes[: left.shape[1]], cov[: left.shape[1], : left.shape[1]])

    def unit_slope(self, proxy: str) -> "pd.Series[float]":
        """Wald's test that output's slope in the proxy alone is 1."""
        values = self._columns([proxy])
        design = np.hstack([(values - values.mean()) / values.std(), self._intercepts])
        slopes, cov = self._regress(design, self._output, slice(None))
        return wald_test(slopes[:1] - values.std(), cov[:1, :1])

    def left_in(self, name: str) -> float:
        """The share of an input's variance that the rest of the control function leaves."""
        others = [each for each in self._settled if each != name]
        design = np.hstack([self._polynomial(others, self._columns(others)), self._intercepts])
        values = self._columns([name])[:, 0]
        return float(self._residuals(design, values[:, None], slice(None)).var() / values.var())

    def _named(self, *roles: str) -> list[str]:
        return [name for role in roles for name in self._roles.get(role, ())]

    def _columns(self, names: Sequence[str]) -> Floats:
        columns = [self._panel._evaluate(name).values[self._rows] for name in names]
        return np.reshape(columns, (len(names), self._rows.sum())).T

    def _polynomial(self, names: Sequence[str], points: Any) -> Any:
        """Of the variables once they are uncorrelated, without a constant."""
        values = self._columns(names)
        standard = (values - values.mean(axis=0)) / values.std(axis=0)
        variances, directions = np.linalg.eigh(standard.T @ standard / len(values))
        kept = variances > _DEPENDENT**2
        white = (points - values.mean(axis=0)) / values.std(axis=0) @ directions[:, kept]
        white = white / np.sqrt(variances[kept])
        powers = exponents(int(kept.sum()), self._model.degree)[1:]
        return np.column_stack([(white**power).prod(axis=1) for power in powers])

    def _first_stage(self) -> Floats:
        linear = self._columns(self._linear)
        linear = (linear - linear.mean(axis=0)) / linear.std(axis=0)
        terms = self._polynomial(self._seen, self._columns(self._seen))
        return np.hstack([terms, linear, self._intercepts])

    def _within(self, columns: Floats, rows: Any) -> Floats:
        """The columns less any absorbed effects, estimated on those rows."""
        if not self._level.any():
            return columns
        levels, level = np.unique(self._level[rows], return_inverse=True)
        groups = Groups(level, len(levels), self._weights[rows])
        return np.column_stack([groups.within(each) for each in columns.T])

    def _residuals(self, design: Floats, columns: Floats, rows: Any) -> Floats:
        design = self._within(design, rows)
        columns = self._within(columns, rows)
        return columns - design @ np.linalg.lstsq(design, columns, _DEPENDENT)[0]

    def _regress(self, design: Floats, outcome: Floats, rows: Any) -> tuple[Floats, Floats]:
        """The slopes and their covariance. A column that repeats others does no harm."""
        roots = np.sqrt(self._weights[rows])
        design = self._within(design, rows) * roots[:, None]
        outcome = self._within(outcome[:, None], rows)[:, 0] * roots
        inverse = np.linalg.pinv(design, _DEPENDENT)
        slopes = inverse @ outcome
        influence = (
            pd.DataFrame((inverse * (outcome - design @ slopes)).T)
            .groupby(self._cluster[rows])
            .sum()
        )
        firms = len(influence)
        count, width = design.shape
        factor = firms / max(firms - 1, 1) * (count - 1) / max(count - width, 1)
        return slopes, factor * influence.to_numpy().T @ influence.to_numpy()
