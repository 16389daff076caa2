"""The result of a regression: on a fit, or on its bootstrap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxprod.data.panels.grouping import label
from jaxprod.data.samples.survey import MANY_CLUSTERS
from jaxprod.results import html, inference, text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.doubts import in_words
from jaxprod.results.functions import ParameterFunction


@dataclass(frozen=True)
class About:
    """What a table says of a regression, beside its slopes."""

    outcome: str
    statistics: pd.DataFrame  # a line for each group, and the last for all rows
    effects: Sequence[tuple[Sequence[str], str]]  # each set's categories, and any trend
    clusters: Sequence[str]  # none if the draws alone decide
    weights: str | None
    losses: Sequence[str]  # of the fit's rows, in words
    cautions: Sequence[str]
    is_checked: bool  # by the disclosure mode

    @property
    def notes(self) -> list[str]:
        """All that is said in words."""
        return [*self.losses, *self.cautions]


class _Described:
    _about: About

    @property
    def statistics(self) -> pd.DataFrame:
        """`rows`, `firms`, `R²`, `within R²` and any `first-stage F`, for each group and all."""
        return self._about.statistics.copy()

    @property
    def nobs(self) -> float:
        """The rows that the regression of all groups used."""
        return self._of_all("rows")

    @property
    def nfirms(self) -> float:
        """Their firms."""
        return self._of_all("firms")

    @property
    def r_squared(self) -> float:
        """Its R², with the effects."""
        return self._of_all("R²")

    def _of_all(self, name: str) -> float:
        value = self._about.statistics[name].iloc[-1]
        return float(value) if name == "R²" or pd.isna(value) else int(value)


class Slopes(_Described, pd.Series):
    """A regression on a fit: a Series of the slopes, with errors that take the fit as known.

    Anything that you compute from it is a plain Series.
    """

    _metadata: ClassVar[list[str]] = ["_name", "_about", "_cov", "_df"]
    _cov: pd.DataFrame
    _df: "pd.Series[float]"  # of each slope's t test

    @property
    def params(self) -> "pd.Series[float]":
        """The slopes, as a plain Series."""
        return pd.Series(self.to_numpy(), self.index, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:  # type: ignore[override]
        """Their clustered covariance."""
        return self._cov.copy()

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The square roots of its diagonal."""
        errors = pd.Series(np.sqrt(np.diag(self._cov)), self.index, name="std_error")
        return errors.mask(inference.is_rounding(errors, self) | self.isna())

    @property
    def doubts(self) -> list[str]:
        """Those of the fit."""
        return list(self.attrs.get("doubts", ()))

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know."""
        return [*in_words(self.doubts), *self._about.notes]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each slope, as a fit's."""
        return inference.tidy(self.params, self.std_errors, level, self._df)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals, or Student's with few clusters."""
        return self.tidy(level)[["lower", "upper"]]

    def wald_test(self, function: ParameterFunction) -> "pd.Series[float]":
        """Test that all results of a function of the slopes are zero: statistic, df and pvalue."""
        value, cov = inference.delta_method(function, self.params, self._cov.to_numpy())
        return inference.clustered_wald_test(np.asarray(value, np.float64), cov, self._df.min())

    def summary(self) -> text.Summary:
        """The slopes, the counts and the notes as text."""
        headline = f"Regression of {self._about.outcome}; errors {clustered_by(self._about)}"
        tables = text.table(self.tidy()), _as_text(self._about)
        return text.summary(headline, *tables, text.paragraphs(self.notes))


class DrawnSlopes(_Described, Bootstrap):
    """A regression on a bootstrap. Its errors count the estimation of the fit."""

    @staticmethod
    def _of(boot: Bootstrap, about: About) -> "DrawnSlopes":
        slopes = DrawnSlopes.__new__(DrawnSlopes)
        vars(slopes).update(vars(boot), _about=about, _cautions=(*boot._cautions, *about.notes))
        return slopes

    def _beside_the_table(self) -> tuple[str, str]:
        return _as_text(self._about), html.table(self._about.statistics)


def losses_of(result: object) -> Sequence[str]:
    """The rows that a regression leaves out, in words. Any other result has none."""
    return result._about.losses if isinstance(result, _Described) else ()


def with_losses(table: pd.DataFrame, losses: Mapping[Any, Sequence[str]]) -> pd.DataFrame:
    """A table of several regressions, with any of their losses among its `attrs`."""
    lines = [f"{label(key)}: {line}" for key, own in losses.items() for line in own]
    table.attrs.pop("losses", None)  # pandas hands on what all of the pieces share
    table.attrs |= {"losses": lines} if lines else {}
    return table


def degrees_of_freedom(clusters: Any) -> Any:
    """Infinite where the clusters are many, as for a fit."""
    return np.where(clusters < MANY_CLUSTERS, np.maximum(clusters - 1, 1), np.inf)


def clustered_by(about: About) -> str:
    """In words."""
    return f"clustered by {' and '.join(about.clusters)}"


def _as_text(about: About) -> str:
    return text.table(about.statistics.astype({"rows": "Int64", "firms": "Int64"}))
