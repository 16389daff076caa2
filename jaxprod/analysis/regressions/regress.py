"""`regress`, and the same for productivity and for markups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxprod.analysis.market_power.markups import markup_wedge
from jaxprod.analysis.regressions.design import Design, Names, Request
from jaxprod.analysis.regressions.regressing import regressed
from jaxprod.analysis.regressions.variables import Computed, Variables
from jaxprod.analysis.sources.row_values import DataValues
from jaxprod.analysis.sources.source import Result, Source, productivity_kind
from jaxprod.data.grammar.expression import Expression
from jaxprod.data.panels.panel import Panel
from jaxprod.data.samples.survey import NO_SURVEY
from jaxprod.errors import DataError, OptionError
from jaxprod.results.fitted import Rows


class _OfTheFit(str):
    """An outcome that is the fit's own, although a column may have its name."""


_PRODUCTIVITY, _LOG_MARKUP = _OfTheFit("productivity"), _OfTheFit("log(markup)")


def regress(
    fit: Result | Panel,
    outcome: str,
    regressors: Names = (),
    *,
    time_effects: bool = True,
    absorb: Names | None = None,
    where: str | None = None,
    weights: str | None = None,
    cluster: Names | None = None,
    instruments: Names | Mapping[str, Names] | None = None,
    endogenous: Names | None = None,
    event: str | None = None,
    event_window: Sequence[int] = (-5, 5),
    residual: bool = True,
    rows: Rows = "all",
    input: str | None = None,
    expenditure: str | None = None,
    revenue: str | None = None,
    correct: bool | None = None,
) -> Any:
    """The slopes of any outcome in some variables, by least squares or by instruments.

    A variable may use `productivity` and `markup`, which each draw computes again. A grouped result
    has slopes for each group, and for `all`. Each of its cells has its own intercepts.

    Args:
        fit: A fit or a panel, which gives `Slopes`; or a bootstrap, which gives `DrawnSlopes`.
        outcome: One variable.
        regressors: Variables such as "exporter", "L.productivity" or "ib2.size".
        time_effects: Whether each period has an intercept.
        absorb: Sets of effects, such as ["firm", "industry#year"]. "firm##c.year" adds trends.
        where: A condition. The rows that do not meet it still supply lags.
        weights: A variable in levels. It multiplies any sampling weights.
        cluster: One grouping of the rows, or two. By default it is that of the fit or of its draws.
        instruments: Those of each endogenous regressor, as in {"exporter": "distance"}; or a list.
        endogenous: The regressors that a list of instruments is for, if there are several.
        event: A 0/1 treatment, or each firm's date. It adds dummies for the time since then.
        event_window: The first and the last of those. Times beyond them count with them.
        residual: Whether productivity includes the first stage's residual.
        rows: As for `decompose`.
        input: With `expenditure` and `revenue`, what `markup` is, as for `markups`.
        expenditure: See `input`.
        revenue: See `input`.
        correct: As for `markups`, except that the markup of an outcome is by default not corrected.
    """
    if not isinstance(outcome, str):
        raise OptionError(f"outcome must be one variable, as text, not {outcome!r:.60}.")
    if isinstance(fit, Panel):
        source = Source(DataValues(fit, NO_SURVEY, np.ones(len(fit._rows), bool)))
    else:
        source = Source(fit, rows=rows)
    computed, kind = {}, productivity_kind(residual)
    if source.covering == "productivity" or outcome is _PRODUCTIVITY:
        computed["productivity"] = Computed([kind], np.asarray, is_level=True)
    if (amounts := (input, expenditure, revenue)) != (None,) * 3:
        if input is None or expenditure is None or revenue is None:
            raise OptionError("A markup needs input, expenditure and revenue. Give all three.")
        # Noise in an outcome does no harm, and a common error in the level moves no slope.
        correct = False if correct is None and "markup" in outcome else correct
        wedge = markup_wedge(source, input, expenditure, revenue, correct, True)
        computed["markup"] = Computed(wedge.quantities, wedge.on(slice(None)), False)
        wedge.warn_if_absurd(values := wedge.everywhere())
        if outcome is _LOG_MARKUP and (values <= 0).any() and not (values > 0).any():
            raise OptionError(
                f"The elasticity of {input!r} is not positive in any row, so markups have no "
                "logarithm. Use another model, or another input."
            )
    variables = Variables(source, computed)
    explained: str | Expression = outcome
    if outcome is _PRODUCTIVITY:
        explained = variables.of_the_fit("productivity")
    elif outcome is _LOG_MARKUP:
        explained = Expression("log", str(outcome), (variables.of_the_fit("markup"),))
    options = time_effects, absorb, where, weights, cluster, instruments, endogenous
    try:
        design = Design(
            source, variables, explained, Request(regressors, *options, event, event_window)
        )
    except DataError as error:
        if "no column 'markup'" in str(error) and not any(amounts):
            raise OptionError("For markup, give input, expenditure and revenue too.") from error
        raise
    return regressed(design)


def regress_productivity(fit: Result, traits: Names = (), **options: Any) -> Any:
    """The slopes of log productivity in some variables. `regress` describes the options."""
    return regress(fit, _PRODUCTIVITY, traits, **options)


def regress_markups(
    fit: Result, traits: Names = (), *, input: str, expenditure: str, revenue: str, **options: Any
) -> Any:
    """The slopes of the log markup in some variables: see `markups` and `regress`.

    Rows whose markup is not positive are left out, with a warning.
    """
    options |= {"input": input, "expenditure": expenditure, "revenue": revenue}
    return regress(fit, _LOG_MARKUP, traits, **options)
