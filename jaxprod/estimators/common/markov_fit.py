"""The fit of an estimator with a law of motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.samples.selection import Selection
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Solved
from jaxprod.errors import OptionError, SmallSampleError
from jaxprod.results.fit import Fit


class MarkovFit(Fit):
    """A `Fit` that can say what moves each row's productivity."""

    model: Any

    def __init__(self, model: Model, selection: Selection, solved: Solved) -> None:
        pairs = solved.inference.arrays.get("pairs")
        if pairs is not None and pairs <= len(model.parameter_names()):
            raise SmallSampleError(
                f"Only {int(pairs)} rows have all the lags, instruments and shifters that the "
                "second stage needs. Use nearer lags, or variables with fewer missing values."
            )
        super().__init__(model, selection, solved)

    def marginal_effects(self) -> pd.DataFrame:
        """How each row's expected log productivity responds to its lags and to each shifter.

        It is indexed like `productivity`, and NaN outside the second stage.
        """
        if "marginal_effects" not in self._inference.arrays:
            raise OptionError(
                f"Nothing shifts productivity in this {self._method} fit. Use a proxy method with "
                "shifters, or DoraszelskiJaumandreu."
            )
        values = np.asarray(self._inference.arrays["marginal_effects"])
        return self._selection.spread(values, self.model.effect_names())

    def _later_losses(self) -> Sequence[tuple[str, int]]:
        if "pairs" not in self._inference.arrays:
            return super()._later_losses()
        lost = self._usable_rows - int(self._inference.arrays["pairs"])
        return [(self.model._lost_pairs, lost)]
