"""How several estimators fare in an economy like the user's panel, and in departures from it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxprod.dgp.calibration.simulator import Calibrated
from jaxprod.results import html, text
from jaxprod.results.study import Study

CALIBRATED = "as calibrated"
# Each economy's name, and the option of `Calibrated` that makes it.
DEPARTURES = {
    "noise in the proxy": ("proxy_noise", 0.2),
    "firm effects": ("firm_effects", 0.3),
    "sluggish labour": ("sluggish_labour", 0.5),
    "a persistent wage": ("persistent_wage", 0.5),
    "mismeasured capital": ("capital_error", 0.2),
}
_FIGURES = ("bias", "rmse", "coverage", "false_roots", "warned", "failures")
# An estimator that fails more often than this is not called the best, however well the rest did.
_MOST_FAILURES = 0.1
_POOR_COVERAGE, _MANY_FALSE_ROOTS = 0.8, 0.05


class CalibratedStudy:
    """The result of `compare(..., simulate=N)`, as `comparison.simulation`.

    Attributes:
        design: The calibrated economy.
        truth_from: The estimator whose estimates are true in it.
        studies: A `Study` for each economy and estimator. They all share their random numbers.
        left_out: Why an estimator has none.
    """

    def __init__(
        self,
        design: Calibrated,
        truth_from: str,
        inputs: list[str],
        studies: Mapping[tuple[str, str], Study],
        left_out: Mapping[str, str],
    ) -> None:
        self.design = design
        self.truth_from = truth_from
        self.studies = dict(studies)
        self.left_out = dict(left_out)
        self._inputs = inputs
        self._replications = next(iter(self.studies.values())).finished

    def __repr__(self) -> str:
        return f"<CalibratedStudy: {self._headline()}>"

    def tidy(self) -> pd.DataFrame:
        """A row for each economy, estimator and elasticity. `x_mc` is the Monte Carlo error of x.

        `false_roots` and `warned` are NaN for a method that has only one solution.
        """
        columns = ["truth", *(name + end for name in _FIGURES for end in ("", "_mc"))]
        tables = {
            key: study.summary().droplevel("estimator").reindex(self._inputs, columns=columns)
            for key, study in self.studies.items()
        }
        return pd.concat(tables, names=["economy", "estimator", "parameter"])

    def ranking(self) -> pd.DataFrame:
        """The root mean squared error over all elasticities: estimators by economies.

        The estimators are in the order of their largest error.
        """
        errors = self._overall()["rmse"]
        economies = errors.index.unique("economy")
        table = errors.unstack("economy")[list(economies)]
        return table.loc[table.max(axis=1, skipna=False).sort_values().index]

    @property
    def notes(self) -> list[str]:
        """What follows from the figures, and what does not."""
        return [*self.design.notes, *self._findings(), *self._limits()]

    def summary(self) -> text.Summary:
        """The figures and the notes as text."""
        return text.summary(
            self._headline(),
            self._figures().to_string(float_format="{:.3f}".format, na_rep=""),
            "Root mean squared error over all elasticities\n" + text.table(self.ranking().T),
            text.paragraphs(self.notes),
        )

    def _repr_html_(self) -> str:
        return html.block(
            html.paragraph(self._headline()),
            html.table(self.ranking().T, "Root mean squared error over all elasticities"),
            html.bullets(self.notes),
        )

    def _headline(self) -> str:
        return (
            f"{self._replications:,} simulated panels like yours in each economy, with the "
            f"estimates of {self.truth_from} as the truth"
        )

    def _figures(self) -> pd.DataFrame:
        return self.tidy()[list(_FIGURES)]

    def _overall(self) -> pd.DataFrame:
        """A row for each economy and estimator."""
        table = self.tidy()
        levels = ["economy", "estimator"]
        errors = (table[["rmse", "rmse_mc"]] ** 2).groupby(levels, sort=False).mean() ** 0.5
        shares = table[["coverage", "false_roots", "failures"]].groupby(levels, sort=False).min()
        return errors.join(shares)

    def _findings(self) -> Iterator[str]:
        overall = self._overall()
        calibrated = pd.DataFrame(overall.xs(CALIBRATED))
        for economy in overall.index.unique("economy"):
            here = pd.DataFrame(overall.xs(economy))
            where = "As calibrated" if economy == CALIBRATED else f"With {economy}"
            sentence = f"{where}, {_best(here)}."
            if self.truth_from in here.index and economy != CALIBRATED:
                before = calibrated.loc[self.truth_from]
                after = here.loc[self.truth_from]
                sentence += (
                    f" The error of {self.truth_from} goes from {before['rmse']:.3f} to "
                    f"{after['rmse']:.3f}, and its lowest coverage from {before['coverage']:.0%} "
                    f"to {after['coverage']:.0%}."
                )
            for name, share in here["false_roots"][here["false_roots"] > _MANY_FALSE_ROOTS].items():
                sentence += f" {name} takes a false root in {share:.0%} of the panels."
            yield sentence

        worst = overall.groupby("estimator", sort=False)[["rmse", "failures"]].max()
        if not (reliable := worst["rmse"][worst["failures"] <= _MOST_FAILURES].dropna()).empty:
            yield (
                f"Over all of these economies, {reliable.idxmin()} has the smallest worst error, "
                f"{reliable.min():.3f}."
            )
        if poor := list(calibrated.index[calibrated["coverage"] < _POOR_COVERAGE]):
            yield (
                f"Even as calibrated, a 95% interval of {' or '.join(poor)} holds the truth "
                f"in fewer than {_POOR_COVERAGE:.0%} of the panels."
            )
        for name, share in worst["failures"][worst["failures"] > _MOST_FAILURES].items():
            yield f"{name} gives no estimate in up to {share:.0%} of the panels."

    def _limits(self) -> Iterator[str]:
        yield (
            f"This does not show that {self.truth_from} is right about your data. The economy is "
            "built on its estimates and its assumptions, which favours it. Take the truth from "
            "another estimator, and see which findings remain."
        )
        run = {economy for economy, _ in self.studies}
        sizes = [f"{option}={size}" for name, (option, size) in DEPARTURES.items() if name in run]
        yield (
            f"The departures come one at a time, at sizes that are not estimated: "
            f"{', '.join(sizes)}. They show how fragile each method is, and not which faults your "
            "data have. Shocks are normal, and exit selects nobody."
        )
        if idle := [name for name in DEPARTURES if name not in run]:
            yield f"This model has no variable for {' or '.join(idle)}."
        yield (
            f"With {self._replications:,} panels, a coverage near 95% is known to within "
            f"{2 * np.sqrt(0.95 * 0.05 / self._replications):.0%}."
        )
        yield from (f"{name} is left out. {why}" for name, why in self.left_out.items())


def _best(figures: pd.DataFrame) -> str:
    """The estimator with the smallest error, and any that chance could put before it."""
    figures = figures[figures["failures"] <= _MOST_FAILURES].dropna(subset="rmse")
    if figures.empty:
        return "no estimator gives an estimate reliably"
    figures = figures.sort_values("rmse")
    best = figures.iloc[0]
    others = figures.iloc[1:]
    margin = 2 * np.hypot(best["rmse_mc"], others["rmse_mc"])
    close = list(others.index[others["rmse"] - best["rmse"] < margin])
    words = f"{best.name} has the smallest error, {best['rmse']:.3f}"
    if close:
        words += f", though chance could put {' or '.join(close)} first"
    return words
