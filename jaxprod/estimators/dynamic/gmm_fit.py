"""The fit of a dynamic panel."""

from typing import Any

import numpy as np
import pandas as pd

from jaxprod.estimators.common.dynamic_fit import DynamicFit


class GMMFit(DynamicFit):
    """A `DynamicFit` with the residuals of its stacked equations."""

    def residuals(self) -> "pd.Series[float]":
        """Indexed by firm, period and equation. With `ar1`, they are the dynamic regression's."""
        stack = np.asarray((self._inference.unrestricted or self._inference).arrays["residuals"])
        layout = self.model.layout(self._selection.sample)
        firm, row = np.nonzero(~np.isnan(stack))
        transformed = "orthogonal" if layout.orthogonal else "difference"
        labels: list[Any] = [
            self.panel.firms[self._selection.firms[firm]],
            self.panel._labels(self._selection.first_period + layout.row_periods[row]),
            np.where(row < layout.transformed_rows, transformed, "level"),
        ]
        names = [self.panel.firm, self.panel.time, "equation"]
        index = pd.MultiIndex.from_arrays(labels, names=names)
        return pd.Series(stack[firm, row], index, name="residual").sort_index()
