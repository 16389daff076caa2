"""The fit of a regression that may have lagged output on its right."""

from functools import cached_property
from typing import Any

import pandas as pd

from jaxprod.data.grammar.parsing import parse
from jaxprod.engine.solving import Solved
from jaxprod.errors import OptionError, held_warnings
from jaxprod.results.doubts import Remark
from jaxprod.results.fit import Fit


class DynamicFit(Fit):
    """A `Fit` with the dynamic regression behind it, and that regression's long run."""

    model: Any

    @property
    def restricts(self) -> bool:
        """Whether there is an `unrestricted` fit."""
        return self._inference.unrestricted is not None

    @cached_property
    def unrestricted(self) -> "DynamicFit":
        """With `ar1=True`, the fit of output on the inputs, their lags and lagged output."""
        if self._inference.unrestricted is None:
            raise OptionError(
                f"This {self._method} fit restricts no other regression. A fit with ar1=True does."
            )
        solved = Solved(self._inference.unrestricted, None, 0)
        with held_warnings():  # this fit has given them
            return type(self)(self.model.unrestricted(), self._selection, solved)

    def long_run(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` for each variable's coefficients, summed, over 1 less those of lagged output."""
        if self.restricts:
            return self.unrestricted.long_run(level)
        columns = list(self.panel.frame.columns)
        own, lags = self._lags()
        if not own or not lags:
            raise OptionError(
                "Long-run coefficients need a lag of output and another variable on the right. "
                "Use ar1=True, or write the lag as L.name among the regressors."
            )
        if (persistence := self.params[own].sum()) >= 1:
            raise OptionError(
                f"The coefficients of lagged output sum to {persistence:.4f}: it has no long run."
            )
        groups = {
            str(min(names, key=lambda text: parse(text, columns).depth)): names
            for names in lags.values()
        }
        return self.delta_method(
            lambda p: {key: p[names].sum() / (1 - p[own].sum()) for key, names in groups.items()},
            level,
        )

    def _lags(self) -> tuple[list[str], dict[tuple[object, ...], list[str]]]:
        """Those of output among the regressors, and those of each other variable."""
        roles = self.model.roles()
        columns = list(self.panel.frame.columns)
        lags: dict[tuple[object, ...], list[str]] = {}
        for text in roles["regressors"]:
            lags.setdefault(parse(text, columns).undated, []).append(text)
        return lags.pop(parse(roles["output"][0], columns).undated, []), lags

    def _remarks(self) -> list[Remark]:
        remarks = super()._remarks()
        if self.model.input_names():
            return remarks
        own = [name for name in self._lags()[0] if name in self._names]
        if (persistence := self.params[own].sum()) > 1:
            note = (
                f"The coefficients of lagged output sum to {persistence:.4f}: it has no long run."
            )
            remarks.append(Remark(None, note))
        return remarks

    def _extra_tables(self) -> dict[str, pd.DataFrame]:
        if not self.restricts:
            return {}
        return {"The unrestricted dynamic regression": self.unrestricted.tidy()}
