"""Chen and Olland (2013): an entry cost that varies with productivity."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.engine.solving import on_any_rows
from jaxprod.errors import DataError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.ces.ces_fit import CESFit
from jaxprod.estimators.ces.exporters import Exporters
from jaxprod.estimators.ces.technology import productivities
from jaxprod.estimators.ces.two_stage import TwoStageCES
from jaxprod.estimators.common.moment_estimator import Prepared
from jaxprod.estimators.common.requirements import require_levels
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.matching import match_on_propensity
from jaxprod.options import check_integer
from jaxprod.parts.equations import stating
from jaxprod.parts.equations.arranging import Arranged
from jaxprod.parts.equations.evaluating import Values
from jaxprod.parts.last_stage.stage import LastStage, Point
from jaxprod.results import inference
from jaxprod.results.fit import Fit


class EntryCostFit(CESFit):
    """A CES fit with each exporter's entry cost, and matching as a check on their mean."""

    def entry_costs(self) -> "pd.Series[float]":
        """The log entry cost that each exporter paid or would have paid, indexed like the rows."""
        full = np.full(len(self.panel), np.nan)
        full[self._selection.rows] = self._inference.arrays["entry_costs"]
        return pd.Series(full, self.panel.frame.index, name="entry_cost")

    def matching(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` for the mean entry cost by propensity-score matching.

        Resampling is not valid for matching, so a bootstrap has no draws of it. With sampling
        weights it is NaN.
        """
        values = np.where(self._status.failed, np.nan, self._inference.arrays["matching"])
        estimate, error = (pd.Series(each, index=["entry_cost"]) for each in values)
        interval = inference.normal_interval(estimate, error, level)
        return inference.coefficient_table(estimate, error, interval)

    def _extra_tables(self) -> dict[str, pd.DataFrame]:
        return {"By propensity-score matching": self.matching()}


@dataclass(frozen=True, kw_only=True)
class ExportEntryCost(TwoStageCES):
    """How far entrants' log export revenue falls short of like established exporters'.

    Firms are alike if a period earlier they had the same two productivities, from `TwoStageCES`,
    and the same covariates. `entry_cost` is the mean over all exporters, and `entry_cost: x` its
    slope in x.
    """

    exports: str = role("export revenue, in levels; 0 for none", least=1, most=1, levels=True)
    covariates: Sequence[str] = role("other traits, taken a period earlier", shared=True)
    neighbours: int = option(1, "matches for each exporter")

    short_name: ClassVar[str] = "entry-cost"
    result_type: ClassVar[type[Fit]] = EntryCostFit
    identification_advice: ClassVar[str] = (
        "Drop any covariate that is constant or a combination of others, if only among entrants. "
        + TwoStageCES.identification_advice
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("neighbours", check_integer("neighbours", self.neighbours, 1, 50))

    def parameter_names(self) -> Sequence[str]:
        traits = ("neutral", "augmenting", *self.covariates)
        slopes = (f"{kind}: {name}" for kind in ("entry_cost", "exports") for name in traits)
        return ("entry_cost", *slopes, *super().parameter_names())

    def optional_roles(self) -> tuple[str, ...]:
        return (*super().optional_roles(), "exports", "covariates")

    def check_values(self, selection: Selection) -> None:
        super().check_values(selection)
        require_levels(selection, "exports", [self.exports])
        entering, exporting = on_any_rows(_entering_and_exporting, self, selection.sample)
        entrants = int(entering.sum())
        total = int(exporting.sum())
        least = max(self.neighbours, len(self.covariates) + 5)
        if min(entrants, total - entrants) < least:
            raise DataError(
                f"{self.exports!r} shows {entrants:,} entries and {total - entrants:,} rows of "
                f"established exporters, but {least} of each are needed. It must be 0, not "
                "missing, where a firm does not export."
            )

    def infer(self, sample: Sample, data: Prepared, solution: Array) -> Inference:
        result = super().infer(sample, data, solution)
        sampled = sample.firm_weights()
        exporters = Exporters.build(sample, self.time_effects)
        planned = self._planned(stating.solved_under(self._form, data.own, sampled))
        both = productivities(sample, planned, result.estimate.solution[:2])
        traits = exporters.traits(both, sampled)

        matched = match_on_propensity(
            exporters.log_exports,
            exporters.entrant,
            jnp.hstack([exporters.intercepts, traits]),
            exporters.mask,
            self.neighbours,
        )
        # Errors in productivity move both estimates alike, and only the regression's is smooth.
        direct = jax.grad(lambda w: exporters.regress(exporters.traits(both, w), w)[0])(sampled)
        own = jax.ops.segment_sum(matched.influence, exporters.firm, sample.nfirms)
        influence = result.influence[:, 0] - direct - own
        variance = self.small_sample_factor(sample) * sample.sampling.variance(influence, sampled)
        # Matching has no weighted form.
        known = 1.0 if sample.sampling.weights is None else jnp.nan

        params = result.estimate.params
        costs = jnp.where(
            exporters.mask, params[0] + traits @ params[1 : 1 + traits.shape[1]], jnp.nan
        )
        arrays = {
            "entry_costs": jnp.full(len(sample.firm), jnp.nan).at[exporters.now].set(costs),
            "matching": known * jnp.array([-matched.effect, jnp.sqrt(variance)]),
        }
        entrants = exporters.entrant.sum()
        statistics = OrderedDict(entrants=entrants, established=exporters.mask.sum() - entrants)
        return result._replace(statistics=statistics, arrays={**result.arrays, **arrays})

    @property
    def _takes_spells(self) -> bool:
        return False  # exporters are matched by firm

    @property
    def _reduces_to_sums(self) -> bool:
        """The regression of exports needs each row's productivities."""
        return False

    @property
    def _infers_at_roots(self) -> bool:
        return False

    @property
    def _stated_parameters(self) -> Sequence[str]:
        return super().parameter_names()

    def _planned(self, values: Values) -> Array:
        """Each row's output without its noise, which is productivity if the inputs give nothing."""
        nothing = values.at(0 * values.coefficients, frozenset())
        return nothing.on(self._form.equations.stated.single["anticipated"])

    def _last_stage(self, data: Arranged, weights: Array) -> LastStage:
        """Its regression has rows of its own: only the earlier one needs the inputs."""
        values = stating.solved_under(self._form, data, weights)
        stage, planned = stating.last_stage(self._form, data, values), self._planned(values)
        roles = {
            role: each.reshape(len(each), -1) if each.size else each
            for role, each in values.sample.variables.items()
        }
        sample = replace(values.sample, variables=roles)
        exporters = Exporters.build(sample, self.time_effects)

        def entry_costs(coefficients: Array) -> Array:
            both = productivities(sample, planned, coefficients)
            return exporters.regress(exporters.traits(both, weights), weights)

        def params(point: Point) -> Array:
            return jnp.append(entry_costs(point.coefficients), stage.reports.params(point))

        # A collinear column is so whatever the coefficients, and the regression makes it NaN.
        collinear = jnp.isnan(entry_costs(data.coordinates.chart.centre))
        identified = jnp.append(~collinear | ~jnp.all(stage.identified), stage.identified)
        return stage._replace(reports=stage.reports._replace(params=params), identified=identified)


def _entering_and_exporting(sample: Sample) -> tuple[Array, Array]:
    exporters = Exporters.build(sample, time_effects=False)
    return exporters.entrant, exporters.mask
