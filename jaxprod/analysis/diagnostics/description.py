"""What to know of a panel before choosing an estimator."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxprod.analysis.diagnostics.attempts import attempt_fit
from jaxprod.data.accounts.preparation import one_period_later
from jaxprod.data.checks.doubts import code_doubt, codes_in, doubts_about
from jaxprod.data.checks.floors import with_floors
from jaxprod.data.grammar.lists import listed
from jaxprod.data.panels.missing import without_codes
from jaxprod.data.panels.panel import Flags, Panel, require_panel
from jaxprod.data.panels.presence import trimmed
from jaxprod.errors import DataError, DataWarning, held_warnings, warn_caller
from jaxprod.estimators.base import Estimator
from jaxprod.estimators.dynamic.dynamic_gmm import DynamicGMM
from jaxprod.estimators.linear.fixed_effects import FixedEffects
from jaxprod.estimators.linear.ols import OLS
from jaxprod.options import check_choice, variable_names
from jaxprod.results import html, text
from jaxprod.results.release import refuse_in_mode

_GMM = {"regressors": "L.x", "gmm": {"x": [2, 4]}, "steps": 2, "collapse": True, "centre": True}
_AUTOREGRESSIONS: dict[str, Estimator] = {
    "OLS": OLS(output="x", free="L.x", time_effects=True),
    "within": FixedEffects(output="x", free="L.x", time_effects=True),
    "difference GMM": DynamicGMM(output="x", time_effects=True, system=False, **_GMM),  # type: ignore[arg-type]
    "system GMM": DynamicGMM(output="x", time_effects=True, **_GMM),  # type: ignore[arg-type]
}
_NEAR_UNIT_ROOT, _LITTLE_WITHIN, _FEW_PROXY_ROWS = 0.95, 0.25, 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """The result of `describe`. A row counts if it has any variable but a flag, a trait or an age.

    Attributes:
        overview: Counts of rows, firms, periods, spells and gaps.
        variables: Each one's count, mean, standard deviations overall and within firms, and range.
        spells: For each length of unbroken spell, their number and their rows.
        periods: The firms present, first seen, last seen, and next absent but seen again.
        proxies: The rows that each proxy leaves for a first and a second stage.
        persistence: Each variable's AR(1) coefficient by four estimators, with time effects.
        persistence_errors: Their standard errors.
        notes: What stands out, in words.
    """

    overview: "pd.Series[int]"
    variables: pd.DataFrame
    spells: pd.DataFrame
    periods: pd.DataFrame
    proxies: pd.DataFrame
    persistence: pd.DataFrame
    persistence_errors: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> text.Summary:
        """Everything as text."""
        tables = (f"{title}\n{text.table(table)}" for title, table in self._tables().items())
        return text.summary(self._headline(), *tables, text.paragraphs(self.notes))

    def _repr_html_(self) -> str:
        tables = (html.table(table, title) for title, table in self._tables().items())
        return html.block(html.paragraph(self._headline()), *tables, html.bullets(self.notes))

    def _headline(self) -> str:
        refuse_in_mode("A description, with its extremes and small counts,")
        return ", ".join(f"{count:,} {name}" for name, count in self.overview.items())

    def _tables(self) -> dict[str, pd.DataFrame]:
        errors = self.persistence_errors.map(" ({:.3f})".format)
        persistence = (self.persistence.map("{:.3f}".format) + errors).mask(
            self.persistence.isna(), ""
        )
        tables = {
            "Variables": self.variables,
            "Spells, by their length": self.spells,
            "Firms in each period": self.periods,
            "Rows that a proxy leaves": self.proxies,
            "Persistence: AR(1) coefficients and their standard errors": persistence,
        }
        return {title: table for title, table in tables.items() if not table.empty}


def describe(
    panel: Panel,
    variables: str | Sequence[str] | None = None,
    *,
    proxy: str | Sequence[str] = (),
    persistence: bool = True,
) -> Description:
    """Spells, gaps, entry and exit, usable proxy rows, and each variable's persistence.

    Args:
        panel: The data.
        variables: In logs, as an estimator would take them; by default, every numeric column.
        proxy: Candidates, such as "log(investment)". Each is described as a variable too.
        persistence: False skips the autoregressions, which take some seconds to compile.
    """
    require_panel(panel, "describe")
    check_choice("persistence", persistence, (True, False))
    columns = panel.frame.columns
    proxies = listed(variable_names("proxy", proxy, 0, None), columns)
    if variables is None:
        numeric = panel.frame.select_dtypes("number").columns
        variables = [n for n in numeric if isinstance(n, str) and n not in (*panel._keys, "")]
    chosen = listed(variable_names("variables", variables, 1, None), columns)
    names = dict.fromkeys([*chosen, *proxies])
    panel, remarks = _cleaned(panel, list(names), proxies)
    values = pd.DataFrame({name: panel._evaluate(name).values for name in names})
    if not values.notna().any(axis=None):
        raise DataError("No row has any of the variables. Check them.")
    telling = [name for name in values if not _is_mechanical(panel, values[name])] or list(values)
    present = values[telling].notna().any(axis=1).to_numpy() | trimmed(panel)

    overview, spells, periods = _presence(panel, present)
    moments = _moments(panel, values)
    usable = _proxy_rows(panel, values, proxies)
    estimates, errors, failures = _persistence(panel, values if persistence else values.iloc[:, :0])
    notes = _notes(panel, overview, moments, usable, estimates)
    notes = [*remarks, *doubts_about(panel, names), *notes, *failures]
    return Description(overview, moments, spells, periods, usable, estimates, errors, notes)


def _cleaned(panel: Panel, names: list[str], proxies: Sequence[str]) -> tuple[Panel, list[str]]:
    """Without the codes that a fit would refuse, and its proxies' floors; and the notes on it."""
    notes = list(panel.notes)
    if codes := codes_in(panel, names):
        notes += [
            f"{code_doubt(panel, *each)} Here they count as missing." for each in codes.items()
        ]
        panel = panel._with(without_codes(panel.frame, codes, [panel.firm]))
    return with_floors(panel, proxies), notes


def _is_mechanical(panel: Panel, values: "pd.Series[float]") -> bool:
    """A flag, or what changes alike for all firms, such as age: one can fill it in for any row."""
    changes = values - np.append(values, np.nan)[panel._lag(1)]
    alike = changes.notna().any() and changes.groupby(panel._period).std().max() < 1e-9
    return bool(alike or values.dropna().isin([0, 1]).all())


def _follows(panel: Panel, rows: Flags) -> Flags:
    return rows & np.append(rows, False)[panel._lag(1)]


def _presence(panel: Panel, present: Flags) -> "tuple[pd.Series[int], pd.DataFrame, pd.DataFrame]":
    rows = pd.DataFrame({"firm": panel._firm, "time": panel._times()}).assign(
        spell=np.cumsum(present & ~_follows(panel, present)),
        goes_on=one_period_later(panel, present.astype(float)) == 1,
    )[present]
    time = rows["time"]
    firms = rows.groupby("firm")["time"]
    last = time == firms.transform("max")
    flags = pd.DataFrame(
        {
            "firms": True,
            "entries": (time == firms.transform("min")) & (time > time.min()),
            "exits": last & (time < time.max()),
            "gaps": ~last & ~rows["goes_on"],
        }
    )
    lengths = rows.groupby("spell").size().value_counts().sort_index().rename_axis("length")
    overview = {
        "rows": len(rows),
        "firms": firms.ngroups,
        "periods": time.nunique(),
        "consecutive pairs": rows["goes_on"].sum(),
        "gaps": flags["gaps"].sum(),
        "firms seen once": (firms.size() == 1).sum(),
        "firms seen throughout": (firms.size() == time.nunique()).sum(),
    }
    spells = pd.DataFrame({"spells": lengths, "rows": lengths * lengths.index})
    periods = flags.groupby(time).sum()
    return pd.Series(overview), spells, periods.set_axis(panel._labels(periods.index))


def _moments(panel: Panel, values: pd.DataFrame) -> pd.DataFrame:
    within = values - values.groupby(panel._firm).transform("mean")
    table = {"rows": values.count(), "mean": values.mean(), "sd": values.std()}
    table |= {"within_sd": within.std(), "min": values.min(), "max": values.max()}
    return pd.DataFrame(table)


def _proxy_rows(panel: Panel, values: pd.DataFrame, proxies: Sequence[str]) -> pd.DataFrame:
    """Among the rows that have every other variable."""
    others = values.drop(columns=list(proxies)).notna().all(axis=1).to_numpy()
    counts = []
    for name in proxies:
        usable = others & values[name].notna().to_numpy()
        share = usable.sum() / max(int(others.sum()), 1)
        counts.append((usable.sum(), share, _follows(panel, usable).sum()))
    return pd.DataFrame(counts, list(proxies), ["rows", "share", "pairs"])


def _persistence(
    panel: Panel, values: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Every variable goes by one name, so that all share each estimator's compiled code."""
    ids = pd.DataFrame({"firm": panel._firm, "time": panel._times()})
    panels = [
        Panel(ids.assign(x=values[name]), firm="firm", time="time", frequency="count")
        for name in values
    ]
    estimates = pd.DataFrame(np.nan, values.columns, list(_AUTOREGRESSIONS))
    errors = estimates.copy()
    failures: dict[Hashable, str] = {}
    for method, model in _AUTOREGRESSIONS.items():
        with held_warnings() as held:
            fits = [attempt_fit(model, each) for each in panels]
        for warning in held:  # these would name x, or take its persistence for an elasticity
            if not isinstance(warning, DataWarning) and "has an elasticity" not in str(warning):
                warn_caller(warning.args[0], type(warning))
        for name, fit in zip(values, fits, strict=True):
            if isinstance(fit, str):
                failures.setdefault(
                    name, f"The persistence of {name} has no {method} estimate. {fit}"
                )
            else:
                estimates.loc[name, method] = fit.params["L.x"]
                errors.loc[name, method] = fit.std_errors["L.x"]
    return estimates, errors, list(failures.values())


def _notes(
    panel: Panel,
    overview: "pd.Series[int]",
    moments: pd.DataFrame,
    proxies: pd.DataFrame,
    persistence: pd.DataFrame,
) -> list[str]:
    def named(flags: "pd.Series[bool]") -> str:
        return ", ".join(map(str, flags.index[flags]))

    persistent = named(persistence["OLS"] > _NEAR_UNIT_ROOT)
    steady = named(moments["within_sd"] < _LITTLE_WITHIN * moments["sd"])
    scarce = named(proxies["share"] < _FEW_PROXY_ROWS)
    empty = len(panel) - overview["rows"]
    step = panel._step_advice()
    notes = [
        (empty, f"{empty:,} rows lack a firm, a period or any sign that the firm exists."),
        (overview["gaps"], f"A method that needs lags loses the first row after each gap.{step}"),
        (
            persistent,
            f"Very persistent: {persistent}. Lagged levels are weak instruments for changes "
            "in these, so difference GMM is unreliable.",
        ),
        (
            steady,
            f"Little variation within firms: {steady}. Errors of measurement then weigh heavily "
            "on within and differenced estimates.",
        ),
        (
            scarce,
            f"Over a tenth of the rows lack {scarce}. If firms that have none differ, that "
            "proxy selects the sample.",
        ),
    ]
    return [note for applies, note in notes if applies]
