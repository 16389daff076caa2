"""One figure under several estimators."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxprod.analysis.regressions.slopes import losses_of, with_losses
from jaxprod.analysis.sources.source import CHECKED
from jaxprod.errors import (
    DoubtWarning,
    JaxprodError,
    JaxprodWarning,
    OptionError,
    held_warnings,
    suggestion,
    warn_caller,
)
from jaxprod.options import check_level
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.figures import Figure, check_figure, drawn, terms_of
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit

_COLUMNS = ["estimate", "std_error", "statistic", "pvalue", "lower", "upper"]


class Estimated(NamedTuple):
    """One estimator's results on the whole panel."""

    fit: Fit | GroupedFit
    boot: Bootstrap | GroupedBootstrap | None


class _Found(NamedTuple):
    terms: "pd.Series[float]"
    boot: Bootstrap | None
    doubts: list[str]
    losses: Sequence[str]


def robustness(
    results: Mapping[str, Callable[[], Estimated]],
    figure: Figure,
    reference: str | None,
    level: float,
) -> pd.DataFrame:
    """`Comparison.robustness` describes it. Each of the `results` may raise why there is none."""
    check_figure(figure)
    check_level(level)
    if reference is not None and reference not in results:
        raise OptionError(f"{reference!r} is no estimator. {suggestion(reference, results)}")
    found: dict[str, _Found | JaxprodError] = {}
    for name, result in results.items():
        try:
            with held_warnings(DoubtWarning):  # the table says it
                found[name] = _figure_of(result(), figure)
        except JaxprodError as error:
            found[name] = error
    known = {name: each for name, each in found.items() if isinstance(each, _Found)}
    if not known:
        raise next(each for each in found.values() if isinstance(each, JaxprodError))
    tables = {}
    for name, each in found.items():
        if isinstance(each, JaxprodError):
            warn_caller(f"{name} does not give the figure. {each}", JaxprodWarning)
            table = pd.DataFrame(np.nan, next(iter(known.values())).terms.index, _COLUMNS)
            tables[name] = table.assign(doubts="failed")
            continue
        table = each.terms.to_frame("estimate") if each.boot is None else each.boot.tidy(level)
        table = table.reindex(columns=_COLUMNS).rename_axis(each.terms.index.names)
        if reference is not None:
            table = table.join(_differences(each, known.get(reference), level))
        tables[name] = table.assign(doubts="; ".join(each.doubts))
    whole = pd.concat(tables, names=["estimator"])
    whole = whole[[*whole.columns.drop("doubts"), "doubts"]]
    if all(each.boot is not None and each.boot._checked for each in known.values()):
        whole.attrs[CHECKED] = True
    return with_losses(whole, {name: each.losses for name, each in known.items()})


def _figure_of(result: Estimated, figure: Figure) -> _Found:
    fit, boot = result
    doubts = fit.doubts
    if isinstance(fit, GroupedFit) and (empty := len(fit.params) - len(fit)):
        doubts.append(f"no estimate in {empty:,} of {len(fit.params):,} cells")
    own = None if boot is None else drawn(figure, boot)
    found = figure(fit) if own is None else own
    return _Found(terms_of(found), own, doubts, losses_of(found))


def _differences(one: _Found, other: _Found | None, level: float) -> pd.DataFrame:
    """The draws are shared, so the difference has draws too."""
    table = pd.DataFrame(np.nan, one.terms.index, ["difference", "difference_pvalue"])
    if other is None:
        return table
    table["difference"] = one.terms - other.terms.reindex(table.index)
    if one.boot is None or other.boot is None or one is other:
        return table
    theirs = other.boot.draws.reindex(columns=one.boot.params.index)
    draws = (one.boot.draws - theirs).dropna(how="all")
    if len(draws) > 1:
        gaps = Bootstrap._of_figures(table["difference"], draws, "")
        gaps._checked, gaps._units = True, one.boot._units  # both figures are released
        table["difference_pvalue"] = gaps.tidy(level)["pvalue"]
    return table
