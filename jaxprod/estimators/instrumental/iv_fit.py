"""The fit of an IV regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.panels.panel import Floats
from jaxprod.errors import OptionError, listing
from jaxprod.estimators.instrumental.anderson_rubin import AndersonRubin
from jaxprod.estimators.instrumental.stock_yogo import critical_values
from jaxprod.options import check_level, check_number
from jaxprod.results import inference
from jaxprod.results.fit import Fit


class IVFit(Fit):
    """A `Fit` with the means to judge weak instruments, and to do without strong ones."""

    model: Any

    @property
    def stock_yogo(self) -> "pd.Series[float]":
        """The published critical values for `statistics["cragg_donald"]`, if there are any."""
        self._require_instruments()
        counts = len(self.model.endogenous), int(self.statistics["excluded_instruments"])
        values = critical_values(self.model.method, *counts)
        return pd.Series(values, name="critical_value", dtype=float)

    def anderson_rubin_test(self, values: Mapping[str, float]) -> "pd.Series[float]":
        """Test a value for every instrumented coefficient at once: statistic, df and pvalue."""
        test = self._anderson_rubin()
        origin, _ = self._hypothesis(values, free=0)
        return inference.judged([test.statistic(origin), test.df, test.residual_df])

    def anderson_rubin(
        self, level: float = 0.95, given: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """The values that the test accepts: a row for each interval, with `lower` and `upper`.

        The set may be unbounded, in pieces or empty. With several instrumented coefficients,
        `given` fixes all but one, and the result is that slice of their joint set.
        """
        check_level(level)
        intervals = self._anderson_rubin().accepted(*self._hypothesis(given or {}, free=1), level)
        return pd.DataFrame(intervals, columns=["lower", "upper"], dtype=float)

    def _anderson_rubin(self) -> AndersonRubin:
        self._require_instruments()
        arrays = self._inference.arrays
        return AndersonRubin.build(*(np.asarray(arrays[k]) for k in ("coefficients", "cov", "df")))

    def _hypothesis(self, values: Mapping[str, float], free: int) -> tuple[Floats, Floats]:
        """The residual at `values`, and how it changes with the one coefficient that they omit."""
        names = self.model.instrumented_parameters()
        if not (
            isinstance(values, Mapping | pd.Series)
            and set(dict(values)) <= set(names)
            and len(values) == len(names) - free
        ):
            raise OptionError(
                f"Give a value for {'all but one' if free else 'each'} of the instrumented "
                f"coefficients, by name: {listing([repr(name) for name in names], 20)}."
            )
        known = [check_number(name, values.get(name, 0)) for name in names]
        origin = np.append(np.negative(known), 1)
        slope = np.array([-float(name not in values) for name in names] + [0])
        # A reverse regression has output among its regressors, and input as its outcome.
        order = -1 if getattr(self.model, "reverse", False) else 1
        return origin[::order], slope[::order]

    def _require_instruments(self) -> None:
        if not self.model.instruments:
            raise OptionError("This is about instruments, and the model has none. Name some.")
