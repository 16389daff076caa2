"""A Monte Carlo study as a table: designs down, and estimators across."""

from collections.abc import Sequence

import pandas as pd

from jaxprod.data.panels.grouping import label
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.tables.content import Content
from jaxprod.report.tables.grid import Style
from jaxprod.results.study import Study, with_truth

_USUAL, _REJECTS = ("bias", "rmse", "coverage", "boot_coverage"), "rejects"


def of_study(study: Study, wanted: Sequence[str] | None, style: Style) -> Content:
    """`wanted` may name parameters, figures, tests, and columns of the summary."""
    if not study.finished:
        raise OptionError("No replication of this study is finished.")
    summary = study.summary()
    names, tests = list(summary.index.unique("parameter")), study._test_names
    statistics = [name for name in summary if f"{name}_mc" in summary or name in ("truth", "mean")]
    given = [wanted] if isinstance(wanted, str) else list(wanted or ())
    for name in set(given) - set(known := [*names, *tests, *statistics]):
        raise OptionError(f"This study has no {name!r}. {suggestion(name, known)}")

    judged = with_truth(summary)
    usual = [*(judged or names), *study._context.get("hypotheses", ())]
    lines = [name for name in given if name in (*names, *tests)] or usual
    shown = [name for name in given if name not in lines]
    if not shown:
        has_truth = all(name in judged for name in lines if name in names)
        shown = [*(() if has_truth else ("mean", "sd")), *(e for e in _USUAL if e in summary)]
        shown += ["failures"] * bool((summary["failures"] > 0).any())
    frames = [summary[summary.index.get_level_values("parameter").isin(lines)]]
    if set(lines) & set(tests):
        rates = study.rejections().rename(columns={"rate": _REJECTS, "rate_mc": f"{_REJECTS}_mc"})
        own = rates[rates.index.get_level_values("test").isin(lines)]
        frames.append(own.rename_axis(summary.index.names))
    whole = pd.concat(frames).reindex(columns=[*(columns := [*shown, _REJECTS]), *_errors(columns)])

    grid = summary.index.names[:-2]
    points = list(dict.fromkeys(key[:-2] for key in summary.index))
    estimators = list(summary.index.unique("estimator"))
    order = [(*p, e, n) for p in points for n in lines for e in estimators]
    whole = whole.reindex([key for key in order if key in whole.index])
    places = []
    for *values, estimator, name in whole.index:
        design = [f"{style.named(n)} = {label(v)}" for n, v in zip(grid, values, strict=True)]
        subject = [style.named(name)] * (len(lines) > 1 or not design)
        places.append((": ".join(filter(None, [", ".join(design), *subject])), estimator))
    titles = [f"{line}: {estimator}" for line, estimator in places]
    estimates = whole[columns].T.set_axis(titles, axis=1).dropna(how="all")
    errors = (
        whole[_errors(estimates.index)].set_axis(estimates.index, axis=1).T.set_axis(titles, axis=1)
    )
    counts = " to ".join(
        dict.fromkeys(f"{e:,}" for e in summary["replications"].agg(["min", "max"]))
    )
    level = study._context["level"]
    note = (
        f"{counts} replications, with Monte Carlo errors in parentheses. Intervals are at "
        f"{100 * level:g}%, and tests at {100 * (1 - level):.3g}%."
    )
    notes = [note] if len(lines) > 1 or not grid else [f"Of {style.named(lines[0])}.", note]
    return Content(estimates, errors, estimates[:0].astype(object), None, places, None, notes)


def _errors(names: "Sequence[str] | pd.Index[str]") -> list[str]:
    return [f"{name}_mc" for name in names]
