"""What a report says, as pieces of HTML."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any, TypeAlias

import pandas as pd

from jaxprod.analysis.comparisons.comparison import Comparison, has_productivity
from jaxprod.analysis.conclusions.bounds import BOUNDS_TITLE
from jaxprod.analysis.diagnostics.attempts import Result, attempt
from jaxprod.analysis.diagnostics.checks import check, has_proxy
from jaxprod.analysis.diagnostics.description import Description
from jaxprod.analysis.diagnostics.surface import searched
from jaxprod.analysis.productivity.decomposition import decompose
from jaxprod.analysis.productivity.dispersion import dispersion
from jaxprod.data.panels.grouping import label
from jaxprod.errors import held_warnings
from jaxprod.report import plots
from jaxprod.report.figures import rendered
from jaxprod.report.slopes import for_all_groups, trait_slopes
from jaxprod.report.tables.build import table
from jaxprod.results import html
from jaxprod.results.fit import Fit
from jaxprod.sealing import rules
from jaxprod.specification import chosen_options

# By the fit's label: the table or why there is none, and any warnings.
Checks: TypeAlias = dict[str, tuple[pd.DataFrame | str, list[str]]]

_LEVEL = 0.05
_REJECTED = {
    "hansen": "Hansen's test rejects its instruments.",
    "ar2": "Its errors are serially correlated, so near lags are no valid instruments.",
    "common_factor": "The data reject AR(1) productivity as the source of its dynamics.",
    "firm_effects": "Firms differ permanently, which pooled least squares ignores.",
}


def heading(depth: int, words: str) -> str:
    """A title."""
    return f"<h{depth}>{escape(words)}</h{depth}>"


def checks_of(comparison: Comparison, wages: dict[str, Any]) -> Checks:
    """For each fit that has any. The disclosure mode allows none."""
    if rules() is not None:
        return {}
    return {
        label(key): _attempt(partial(check, fit, **wages))
        for key, fit in comparison.fits.items()
        if has_proxy(fit) or (wages["log_wage_bill"] and fit.model.roles().get("free"))
    }


def cautions(
    comparison: Comparison | None, description: Description | None, checks: Checks
) -> Iterator[str]:
    """The failures, notes and rejections, which come first."""
    notes = comparison.notes if comparison else []
    for key, fit in comparison.fits.items() if comparison else ():
        rejected = fit.tests.index[fit.tests["pvalue"] < _LEVEL]
        notes += [f"{label(key)}: {_REJECTED[test]}" for test in rejected if test in _REJECTED]
    for name, (frame, _) in checks.items():
        if not isinstance(frame, str):
            # A technology need not be Leontief, nor the wage bill a measure of labour.
            needed = frame[~frame.index.str.startswith(("leontief", "wage_bill"))]
            notes += [
                f"{name}: {words}" for words in needed["meaning"][~needed["passed"].fillna(True)]
            ]
    if description:
        notes += description.notes
        yield html.paragraph(description._headline() + ".")
    if notes:
        yield from (heading(2, "Read this first"), html.bullets(notes))


def data(description: Description) -> Iterator[str]:
    """The panel's properties."""
    yield heading(2, "The data")
    for title, frame in description._tables().items():
        yield from (heading(3, title), _table(frame))
    if not description.persistence.empty:
        yield html.paragraph(
            "Least squares overstates persistence and the within estimator understates it. A "
            "difference GMM estimate near or below the latter is a sign of weak instruments."
        )


def robustness(comparison: Comparison, traits: Any, with_bounds: bool) -> Iterator[str]:
    """Whether the slopes in any traits turn on the estimator."""
    if not (traits and comparison.fits):
        return

    def pieces() -> list[str]:
        slopes = trait_slopes(comparison, traits, with_bounds)
        curve = partial(plots.specification_curve, slopes)
        shown = for_all_groups(slopes).drop(columns="statistic", errors="ignore")  # for width
        lost = () if comparison.groups else _lost(slopes)  # each group has its own
        return [_table(shown), *lost, figure(curve, "The slopes under each estimator")]

    yield heading(2, "Log productivity on traits, under each estimator")
    yield html.paragraph(
        "The regressions have time effects, and all estimators share their draws."
        + f" The {BOUNDS_TITLE} hold under weak identification." * with_bounds
    )
    yield from _tried(pieces)


def results(comparison: Comparison, traits: Any, checks: Checks) -> Iterator[str]:
    """Everything about one comparison, or the estimates and tests of each group."""
    if not comparison.fits:
        return
    if comparison.groups:
        yield heading(2, f"Estimates by {comparison._by}")
        yield figure(partial(plots.coefficients, comparison), "Estimates in each group")
        for name, group in comparison.groups.items():
            if group.fits:
                yield heading(2, f"{comparison._by} {label(name)}")
                yield from (
                    _framed(table(group).to_html()),
                    *_tests(group),
                    *_traits(group, traits),
                )
                for key in group.fits:
                    yield from _checks(key, checks.get(label((name, key))))
                yield from _simulation(group, depth=3)
    else:
        yield from _estimates(comparison)
        yield from _simulation(comparison, depth=2)
        yield from (heading(2, "Tests"), *_tests(comparison))
        for name, fit in comparison.fits.items():
            yield from _checks(name, checks.get(name))
            yield from _proxy_plots(name, fit)
        yield from _productivity(comparison)
    yield from _specifications(comparison)


def _estimates(comparison: Comparison) -> Iterator[str]:
    yield from (heading(2, "Estimates"), _framed(table(comparison).to_html()))
    yield html.paragraph("Standard errors are in parentheses.")
    yield figure(partial(plots.coefficients, comparison), "Estimates and intervals")
    if comparison.boots:
        yield heading(3, "Bootstrap draws")
        yield figure(partial(plots.draws, comparison), "Densities of the draws")


def _simulation(comparison: Comparison, depth: int) -> Iterator[str]:
    study = comparison._simulations.get(None)
    if study is None or isinstance(study, str):  # the notes say why it failed
        return
    yield heading(depth, "Which estimator to trust")
    yield from (html.paragraph(study._headline() + "."), html.bullets(study.notes))
    yield heading(depth + 1, "Root mean squared error over all elasticities")
    yield _table(study.ranking())
    yield heading(depth + 1, "Each elasticity")
    yield html.paragraph(
        "Coverage is the share of 95% intervals that hold the truth. A false root is an estimate "
        "for which the search also found a solution less than half as far from the truth."
    )
    yield _table(study._figures())
    yield from (heading(depth + 1, "The calibrated economy"), _table(study.design.moments()))


def _tests(comparison: Comparison) -> Iterator[str]:
    tests = pd.concat(
        {
            name: fit._without_rows().tests if rules() else fit.tests
            for name, fit in comparison.fits.items()
        }
    )
    yield from (heading(3, "Each estimator's own tests"), _table(tests))
    if len(comparison.boots) > 1:
        first = next(iter(comparison.boots))
        differences = comparison.differences(first)
        yield heading(3, f"Differences from {first}")
        yield html.paragraph(
            "All estimators share their draws. An interval that leaves out 0 means that the two "
            "differ by more than chance, so the assumptions of at least one do not hold."
        )
        yield _table(differences)


def _checks(name: str, checked: "tuple[pd.DataFrame | str, list[str]] | None") -> Iterator[str]:
    if checked is not None:
        frame, warned = checked
        yield heading(3, f"Checks of {name}")
        if isinstance(frame, str):
            yield _excuse(frame)
        else:
            verdicts = frame["passed"].astype(object).map({True: "yes", False: "no"}).fillna("")
            yield _framed(html.table(frame.assign(passed=verdicts)), "words")
        yield html.bullets(warned)


def _proxy_plots(name: str, fit: Fit) -> Iterator[str]:
    if rules() is not None:
        return
    if has_proxy(fit):
        yield figure(partial(plots.monotonicity, fit), f"Productivity and the proxy of {name}")
    if searched(fit) and len(fit.solutions) > 1:
        yield from (heading(3, f"Solutions of {name}"), _table(fit.solutions))
        yield figure(partial(plots.criterion, fit), f"The criterion of {name}")


def _productivity(comparison: Comparison) -> Iterator[str]:
    fits = {name: fit for name, fit in comparison.fits.items() if has_productivity(fit)}
    if not fits:
        return
    yield heading(2, "Productivity")
    if rules() is None:
        yield figure(partial(plots.productivity, comparison), "Densities of productivity")
    yield from (heading(3, "Correlations"), _table(comparison.correlations()))
    spreads = pd.DataFrame({name: dispersion(fit).loc["all"] for name, fit in fits.items()}).T
    if any(fit.doubts for fit in fits.values()):
        spreads["doubts"] = ["; ".join(fit.doubts) for fit in fits.values()]
    yield from (heading(3, "Dispersion and persistence, within periods"), _table(spreads))
    last = list(fits)[-1]
    drawn = comparison.boots.get(last) if comparison._resample == "firms" else None
    yield heading(3, f"Growth of aggregate productivity by {last}")
    yield html.paragraph(
        "Melitz and Polanec's decomposition, by shares of output: survivors' mean, their shift "
        "towards productive firms, entry and exit." + (" Bands are 95% intervals." if drawn else "")
    )
    yield figure(
        lambda: plots.decomposition(decompose(drawn or fits[last], "melitz-polanec")),
        "Decomposition of growth",
    )


def _traits(comparison: Comparison, traits: Any) -> Iterator[str]:
    def pieces() -> list[str]:
        slopes = comparison.regress(traits)
        return [_table(slopes), *_lost(slopes)]

    if traits:
        yield heading(3, "Log productivity on traits, with time effects")
        yield from _tried(pieces)


def _lost(slopes: pd.DataFrame) -> list[str]:
    return [html.paragraph(line) for line in slopes.attrs.get("losses", ())]


def _specifications(comparison: Comparison) -> Iterator[str]:
    yield heading(2, "What was estimated")
    fits = {key[-1] if comparison.groups else key: fit for key, fit in comparison.fits.items()}
    lines = []
    for name, fit in fits.items():
        if rules() is not None:  # the options name the levels of dummies
            lines.append(f"{name}: {fit._method}.")
            continue
        options = ", ".join(f"{key}={value!r}" for key, value in chosen_options(fit.model).items())
        lost = "; ".join(f"{rows:,} to {why}" for why, rows in fit.sample["lost"].iloc[1:].items())
        lines.append(
            f"{name}: {fit._method}({options})."
            + (f" Rows lost: {lost}." if lost and not comparison.groups else "")
        )
    yield html.bullets(lines)


def _table(frame: pd.DataFrame) -> str:
    return _framed(html.table(frame))


def _framed(element: str, kind: str = "") -> str:
    return f'<div class="table {kind}">{element}</div>'


def figure(make: Callable[[], Any], description: str) -> str:
    """A plot within the page, or why there is none."""

    def image() -> list[str]:
        content = base64.b64encode(rendered(make(), "svg")).decode()
        return [f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{content}">']

    return "".join(_tried(image))


def _tried(make: Callable[[], list[str]]) -> list[str]:
    """A part that cannot be made says why, and costs no other part."""
    made, warned = _attempt(make)
    return [*([_excuse(made)] if isinstance(made, str) else made), html.bullets(warned)]


def _excuse(reason: str) -> str:
    return html.paragraph(f"This could not be shown. {reason}")


def _attempt(work: Callable[[], Result]) -> tuple[Result | str, list[str]]:
    """The result or why there is none, and its warnings: a page's reader sees no terminal."""
    with held_warnings() as held:
        result = attempt(work)
    return result, list(dict.fromkeys(map(str, held)))
