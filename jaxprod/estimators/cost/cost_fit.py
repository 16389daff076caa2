"""The fit of a cost function."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.results.fit import Fit
from jaxprod.results.plausibility import Remark

# An interval for the fixed cost then spans a factor of seven, and one for scale a whole unit.
_WIDEST_LOG_FIXED_COST, _WIDEST_SCALE = 0.5, 0.25
_LEVEL = 0.05
_FEW_FIRMS, _FEW_ROWS, _UNDERSTATED = 0.1, 50, 1.3


class CostFit(Fit):
    """A `Fit` with each row's costs, and what follows from them."""

    model: Any

    def measures(self) -> pd.DataFrame:
        """Each row's fitted costs, fixed share, returns to scale, technical change and markup.

        `concave` says whether total cost is concave in prices there. Rows outside the sample are
        missing.
        """
        table = self._selection.spread(
            self._inference.arrays["measures"], self.model.measure_names()
        )
        return table.astype({"concave": "boolean"})

    def _implausible(self) -> list[Remark]:
        column = self.model.measure_names().index("marginal_cost")
        marginal = np.asarray(self._inference.arrays["measures"])[:, column]
        share = np.mean(marginal[np.asarray(self._selection.sample.mask)] <= 0)
        note = f"Cost falls with output in {share:.1%} of rows, so their measures mean nothing."
        return super()._implausible() + [(None, note)] * bool(share)

    def _extra_tables(self) -> dict[str, pd.DataFrame]:
        table = self.measures()
        ratios = table[[name for name in table if not str(name).endswith(("_cost", "concave"))]]
        quartiles = ratios.quantile([0.25, 0.5, 0.75]).T
        return {
            "Over the rows": quartiles.set_axis(
                ["lower quartile", "median", "upper quartile"], axis=1
            )
        }


def cost_remarks(facts: Mapping[str, float], firms: int) -> list[str]:
    """What a reader should know, given parameters and statistics."""
    notes, ratio = [], max(facts.get("clustered_over_hac", 1), 1)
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
    if any(value < 0 for name, value in facts.items() if name.startswith("variance: ")):
        notes.append("A variance is negative: they come from least squares, without a bound.")
    return notes
