"""The fit of a cost function."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import stdtr

from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.sample import Sample
from jaxprod.engine.drawing import sampling_weights
from jaxprod.engine.solving import padded, running, solve
from jaxprod.engine.structure import Structure
from jaxprod.errors import ConvergenceError, IdentificationWarning, OptionError, warn_caller
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.status import Status
from jaxprod.results import inference
from jaxprod.results.doubts import Remark
from jaxprod.results.fit import Fit

# An interval for the fixed cost then spans a factor of seven, and one for scale a whole unit.
_WIDEST_LOG_FIXED_COST, _WIDEST_SCALE = 0.5, 0.25
_LEVEL = 0.05
_FEW_FIRMS, _FEW_ROWS, _UNDERSTATED = 0.1, 50, 1.3
# With a larger standard error of the log fixed cost, intervals for the variances cover too rarely.
_WIDEST_FOR_VARIANCES = 0.075


class _Variances(NamedTuple):
    estimates: "pd.Series[float]"
    scores: Floats  # clusters x estimates; NaN if the fixed cost is too vague for any interval

    def errors(self, loadings: Floats) -> tuple[Floats, Floats]:
        """The standard errors of some linear combinations, and Student's degrees of freedom.

        Squared residuals have long tails, so a few firms carry the variance. The degrees of
        freedom are a quarter of their effective number, a share that was set by simulation.
        """
        squares = (self.scores @ loadings.T) ** 2
        total = squares.sum(axis=0)
        return np.sqrt(total), np.maximum(total**2 / (squares**2).sum(axis=0) / 4, 1)


class CostFit(Fit):
    """A `Fit` with each row's costs, and what follows from them."""

    model: Any
    _caution_on_draws = (
        "Intervals for the variances and the covariance are not reliable. Use fit.heterogeneity()."
    )

    def measures(self) -> pd.DataFrame:
        """Each row's fitted costs, fixed share, returns to scale, technical change and markup.

        `concave` says whether total cost is concave in prices there. Rows outside the sample are
        missing.
        """
        table = self._selection.spread(
            self._inference.arrays["measures"], self.model.measure_names()
        )
        return table.astype({"concave": "boolean"})

    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame:
        """The variances and covariance of the multipliers and the noise, with Student's intervals.

        They are estimated again, with each row weighed by its precision in both stages. Where the
        fixed cost is too vague for intervals that hold, there are none, and it warns.
        """
        variances = self._variances()
        estimates = variances.estimates
        std_error, df = (
            pd.Series(e, estimates.index) for e in variances.errors(np.eye(len(estimates)))
        )
        interval = inference.normal_interval(estimates, std_error, level, df)
        table = pd.DataFrame({"estimate": estimates, "std_error": std_error, "df": df})
        return self._if_released(table.join(interval))

    def allocation_tests(self) -> pd.DataFrame:
        """One-sided t tests of what holds if fixed inputs are chosen optimally (Chen, 4.5).

        The multipliers' covariance is then not positive, and their variance matrix is singular:
        its smaller eigenvalue is zero. Both come from `heterogeneity`.
        """
        if not self.model.fixed_cost:
            raise OptionError("These tests are about the fixed cost. Fit with fixed_cost=True.")
        variances = self._variances()
        values = variances.estimates.to_numpy()
        first, second = np.linalg.eigh(values[[[0, 1], [1, 2]]])[1][:, 0]
        loadings = np.array([[0, 1, 0, 0], [first**2, 2 * first * second, second**2, 0]])
        std_error, df = variances.errors(loadings)
        statistic = loadings @ values / std_error
        columns = {"statistic": statistic, "df": df, "pvalue": stdtr(df, -statistic)}
        names = ["covariance_not_positive", "singular_variance"]
        return self._if_released(pd.DataFrame({"estimate": loadings @ values} | columns, names))

    def _variances(self) -> _Variances:
        variances, vagueness = self._efficient_variances
        if vagueness <= _WIDEST_FOR_VARIANCES:
            return variances
        message = (
            f"The standard error of the log fixed cost is {vagueness:.2g}. Above "
            f"{_WIDEST_FOR_VARIANCES}, intervals and tests for the variances fail, so there are "
            "none. Try demands=True, or pool more firms."
        )
        warn_caller(message, IdentificationWarning)
        return variances._replace(scores=np.nan * variances.scores)

    @cached_property
    def _efficient_variances(self) -> tuple[_Variances, float]:
        """Also the standard error of the log fixed cost. Both start from relative residuals."""
        model = replace(self.model, relative=True)
        sample = self._selection.sample
        start = self._inference if self.model.relative else solve(model, sample).inference
        bare = Structure.of(model).model
        larger = padded(model, sample)
        solution = np.asarray(start.estimate.solution)
        run = running(model, larger)
        found = jax.device_get(run(_heterogeneity, bare, larger, solution))
        if (status := Status(found.estimate.status.item())).failed:
            raise ConvergenceError(
                f"The weighted fit has no solution: {status.message}. {model.convergence_advice}"
            )
        cluster = sample.sampling.cluster
        influence = found.influence[: sample.nfirms] * sampling_weights(sample)[:, None]
        scores = np.zeros_like(influence)
        np.add.at(scores, np.arange(sample.nfirms) if cluster is None else cluster, influence)
        scores *= np.sqrt(np.diag(found.cov) / (scores**2).sum(axis=0))  # the small-sample factor
        errors = dict(zip(self._names, np.sqrt(np.diag(start.cov)), strict=True))
        estimates = pd.Series(found.estimate.params, model._variance_names)
        return _Variances(estimates, scores), errors.get("fixed: const", 0)

    def _remarks(self) -> list[Remark]:
        column = self.model.measure_names().index("marginal_cost")
        marginal = np.asarray(self._inference.arrays["measures"])[:, column]
        share = np.mean(marginal[np.asarray(self._selection.sample.mask)] <= 0)
        note = f"Cost falls with output in {share:.1%} of rows, so their measures mean nothing."
        return super()._remarks() + ([Remark(None, note)] if share else [])

    def _extra_tables(self) -> dict[str, pd.DataFrame]:
        table = self.measures()
        ratios = table[[name for name in table if not str(name).endswith(("_cost", "concave"))]]
        quartiles = ratios.quantile([0.25, 0.5, 0.75]).T
        return {
            "Over the rows": quartiles.set_axis(
                ["lower quartile", "median", "upper quartile"], axis=1
            )
        }


def _heterogeneity(model: Any, sample: Sample, solution: Array) -> Inference:
    """As a function of a module, it is known to the cache without being traced again."""
    return model._efficient_heterogeneity(sample, solution)


def cost_remarks(facts: Mapping[str, float], firms: int) -> list[str]:
    """What a reader should know, given parameters and statistics."""
    notes = []
    ratio = max(facts.get("clustered_over_hac", 1), 1)
    if ratio * facts["std_error: returns_to_scale"] > _WIDEST_SCALE:
        notes.append(
            "Returns to scale are weakly identified: allowing for clustering, their standard error "
            f"is above {_WIDEST_SCALE}."
        )
    if ratio * facts.get("std_error: fixed: const", 0) > _WIDEST_LOG_FIXED_COST:
        notes.append(
            "The fixed cost is weakly identified: allowing for clustering, the standard error of "
            f"its log is above {_WIDEST_LOG_FIXED_COST}. Do not rely on fixed_share or its error."
        )
    pvalue = facts.get("pvalue: no_fixed_cost")
    if pvalue is None:
        notes.append("This fit was saved without the test no_fixed_cost. Fit again to get it.")
    elif "fixed_share" in facts and not pvalue < _LEVEL:
        notes.append(
            "The fixed cost is weakly identified: the test no_fixed_cost does not reject that "
            "there is none. The z test of fixed_share is not valid for that question."
        )
    elif "fixed_share" not in facts and pvalue < _LEVEL:
        notes.append("The test no_fixed_cost rejects this model. Try fixed_cost=True.")
    if facts.get("firms_with_fixed_cost", firms) < _FEW_FIRMS * firms:
        notes.append(
            f"The fixed cost is weakly identified: it falls on about "
            f"{facts['firms_with_fixed_cost']:.0f} of {firms:,} firms, so it may only fit outliers."
        )
    if ratio > _UNDERSTATED:
        notes.append(
            f"Errors clustered by firm are typically {ratio:.1f} times these, so residuals persist "
            'beyond the lags. Use covariance="clustered", or the bootstrap.'
        )
    if facts["concave_share"] < 1:
        notes.append(f"Cost is not concave in prices in {1 - facts['concave_share']:.1%} of rows.")
    if facts["rows_behind_variances"] < _FEW_ROWS:
        notes.append(
            f"The variances rest on about {facts['rows_behind_variances']:.0f} of the largest "
            "rows, so they are biased and all standard errors may be too small. Try relative=True."
        )
    if np.isnan(facts["std_error: variance: noise"]):
        notes.append("For the variances' intervals, see fit.heterogeneity().")
    if any(value < 0 for name, value in facts.items() if name.startswith("variance: ")):
        notes.append("A variance is negative: they come from least squares, without a bound.")
    return notes
