"""One result as a column of a table: its figures, and what is said below them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.analysis.regressions.slopes import DrawnSlopes, Slopes
from jaxprod.analysis.sources.row_values import fit_of
from jaxprod.analysis.sources.source import CHECKED
from jaxprod.data.grammar.lists import category_sets
from jaxprod.data.panels.grouping import EVERYONE, label, without_last_level
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.tables.cells import whole
from jaxprod.report.tables.content import Content, status
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.release import UNCHECKED
from jaxprod.sealing import rules

Single: TypeAlias = "Fit | Bootstrap | pd.Series[float] | pd.DataFrame"
Named: TypeAlias = Callable[[Hashable], str]

# The lines below the estimates, in their order. Effects come after the outcome.
_ORDER = "outcome weights rows firms R² within_R² first-stage_F errors clusters draws failed status"


class Column(NamedTuple):
    """Its figures may have several levels: any groups, any periods, and last the terms."""

    figures: pd.DataFrame  # `estimate`, `std_error` and `pvalue`
    counts: dict[str, Any]
    effects: list[str] | None  # None if it is not known which there are

    @property
    def is_by_period(self) -> bool:
        """As a decomposition is."""
        return self.figures.index.nlevels > 1 and self.figures.index.names[-1] == "statistic"


def column_of(result: Single, group: Hashable, with_pvalues: bool, named: Named) -> Column:
    """With a `group`, only that one's figures, if the result has groups."""
    figures = _figures(result, with_pvalues).reindex(columns=["estimate", "std_error", "pvalue"])
    figures, key = of_group(figures, group)
    counts, effects = _counts(result), None
    if isinstance(result, Slopes | DrawnSlopes):
        line = list(map(label, result.statistics.index)).index(key) if key else -1
        about, facts = result._about, result.statistics.iloc[line].to_dict()
        counts |= {str(n): whole(v) if n in ("rows", "firms") else v for n, v in facts.items()}
        counts |= {"outcome": about.outcome, "weights": about.weights}
        counts["clusters"] = ", ".join(map(named, about.clusters)) or None
        counts["errors"] = counts.get("errors") or "clustered"
        effects = [_effect(*each, named) for each in about.effects]
    elif isinstance(result, Fit | Bootstrap) and (fit := fit_of(result)):
        effects = [_effect(each, "", named) for each in _absorbed(fit)]
    return Column(figures, counts, effects)


def of_group(figures: pd.DataFrame, group: Hashable) -> tuple[pd.DataFrame, str]:
    """That group's lines and its label; all lines, if there is no group or they have none."""
    depth = figures.index.nlevels - 1 - (figures.index.names[-1] == "statistic")
    if group is None or depth < 1:
        return figures, ""
    keys = [label(key[:depth]) for key in figures.index]
    wanted = label((EVERYONE,) * depth if group == EVERYONE else group)
    if wanted not in keys:
        raise OptionError(f"There is no group {group!r}. {suggestion(group, dict.fromkeys(keys))}")
    return figures[np.array(keys) == wanted].droplevel(list[Hashable](range(depth))), wanted


def side_by_side(columns: Mapping[str, Column]) -> Content:
    """The terms down the side."""
    own = {
        name: each.figures.set_axis(list(map(label, each.figures.index)))
        for name, each in columns.items()
    }
    estimates, errors, pvalues = (
        pd.concat({name: each[field] for name, each in own.items()}, axis=1)
        for field in ("estimate", "std_error", "pvalue")
    )
    effects = list(dict.fromkeys(e for each in columns.values() for e in each.effects or ()))
    first, *others = (each.replace("_", " ") for each in _ORDER.split())
    counts = {}
    for name, each in columns.items():
        has = (
            {}
            if each.effects is None
            else {e: "yes" if e in each.effects else "no" for e in effects}
        )
        counts[name] = pd.Series(each.counts | has, dtype=object).reindex(
            [first, *effects, *others]
        )
    return Content(estimates, errors, pd.DataFrame(counts, dtype=object), pvalues)


def by_period(column: Column) -> Content:
    """The periods down the side, after any groups, and the terms across."""
    figures = column.figures
    lines = pd.Index(map(label, without_last_level(figures.index)))
    terms = figures.index.get_level_values(-1)
    flat = figures.set_axis(pd.MultiIndex.from_arrays([terms, lines]))
    estimates, errors, pvalues = (
        flat[field].unstack().reindex(index=terms.unique(), columns=lines.unique())
        for field in ("estimate", "std_error", "pvalue")
    )
    counts, notes = column.counts, []
    if counts.get("draws"):
        failed = f", and {counts['failed']:,} failed" * bool(counts["failed"])
        notes.append(f"Standard errors are from {counts['draws']:,} bootstrap draws{failed}.")
    if counts["status"]:
        notes.append(f"The estimate behind these figures is {counts['status']}.")
    places = [(each, "") for each in estimates.columns.map(str)]
    return Content(
        estimates, errors, estimates[:0].astype(object), pvalues, places, EVERYONE, notes
    )


def released(result: Fit | Bootstrap) -> Any:
    """What picks out the parameters that any disclosure mode lets out."""
    if isinstance(result, Bootstrap):
        return result._released
    return result._released(result.params.to_frame()).index


def _figures(result: Single, with_pvalues: bool) -> pd.DataFrame:
    """Intervals can take long to find, so the tidy table is only for its p-values."""
    if isinstance(result, Fit | Bootstrap):
        if with_pvalues:
            return result.tidy()
        return pd.concat([result.params.rename("estimate"), result.std_errors], axis=1).loc[
            released(result)
        ]
    if rules() is not None and not result.attrs.get(CHECKED):
        raise OptionError(UNCHECKED)
    if isinstance(result, Slopes):
        return result.tidy()
    if isinstance(result, pd.DataFrame):
        if not all(map(pd.api.types.is_numeric_dtype, result.dtypes)):
            raise OptionError("A frame for a table must hold only numbers, as an analysis gives.")
        return pd.DataFrame(
            {"estimate": result.rename_axis(columns="statistic").stack(future_stack=True)}
        )
    return result.to_frame("estimate")


def _counts(result: Single) -> dict[str, Any]:
    if not isinstance(result, Fit | Bootstrap):
        return {"status": status("converged", result.attrs.get("doubts", ()))}
    fit = fit_of(result)
    counts: dict[str, Any] = {
        "rows": fit and fit._counts[0],
        "firms": fit and fit._counts[1],
        "weights": fit and fit._selection.survey.sampling_weights,
        "status": status(fit.status.replace("_", " ") if fit else "converged", result.doubts),
    }
    if isinstance(result, Fit):
        return counts | {"errors": result.error_kind, "clusters": result._selection.survey.cluster}
    return counts | {"errors": "bootstrap", "draws": len(result.status), "failed": result._failed}


def _absorbed(fit: Fit) -> Iterable[Sequence[str]]:
    if fit.model._removes_firm_effects:
        yield [fit.panel.firm]
    if getattr(fit.model, "time_effects", False):
        yield [fit.panel.time]
    if fit.model._absorb:
        yield from category_sets(fit.model._absorb, fit.panel.frame.columns)


def _effect(categories: Sequence[str], trend: str, named: Named) -> str:
    crossed = " \N{MULTIPLICATION SIGN} ".join(map(named, categories))
    return f"{crossed} trends in {named(trend)}" if trend else f"{crossed} effects"
