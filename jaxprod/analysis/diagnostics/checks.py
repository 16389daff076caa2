"""Whether the data bear out what a fit assumed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxprod.analysis.diagnostics.proxy_regressions import ProxyRegressions
from jaxprod.analysis.sources.source import require_fit
from jaxprod.data.checks.doubts import warn_or_refuse
from jaxprod.errors import OptionError, suggestion
from jaxprod.options import check_level
from jaxprod.results.fit import Fit
from jaxprod.results.release import refuse_in_mode

# With less of its variance left than this, a coefficient rests on little but noise.
_LEAST_LEFT = 0.01
_AVERAGE_WAGE = "log average wage"


# A statistic, its degrees of freedom and p-value; what a pass means, and what a rejection does.
_Result: TypeAlias = tuple[Any, ...]


def check(
    fit: Fit, *, log_wage_bill: str | None = None, labor: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """A row a check, with `statistic`, `df`, `pvalue`, `passed` and its `meaning` in words.

    A proxy method gets `monotonicity`, `lagged_inputs`, `leontief` and the `variation` in each free
    input. With a wage bill, any method with free inputs gets `headcount` and `wage_bill`.

    Args:
        fit: The fit.
        log_wage_bill: The variable. The model is fitted again with the average wage as an input.
        labor: The input that counts heads; by default, the only free one.
        level: A check passes if its p-value is at least 1 less this.
    """
    check_level(level)
    require_fit(fit, "check")
    refuse_in_mode("The lowest slope that check reports")
    if labor is not None and log_wage_bill is None:
        raise OptionError("labor is for the test of the wage bill. Add log_wage_bill.")
    results = _of_proxy(ProxyRegressions(fit)) if has_proxy(fit) else {}
    if log_wage_bill is not None:
        results |= _of_wage_bill(fit, log_wage_bill, labor)
    if not results:
        raise OptionError(
            f"{fit._method} has no proxy for free and state inputs, so only log_wage_bill gives "
            "something to check. Its own tests are in fit.tests."
        )
    rows = {}
    for name, (statistic, df, pvalue, if_passed, if_rejected) in results.items():
        passed = statistic >= _LEAST_LEFT if name.startswith("variation") else pvalue >= 1 - level
        meaning = if_passed if passed else if_rejected
        known = not np.isnan(statistic)
        rows[name] = (
            statistic,
            df,
            pvalue,
            passed if known else None,
            meaning if known else "Too few rows.",
        )
    columns = ["statistic", "df", "pvalue", "passed", "meaning"]
    return pd.DataFrame(list(rows.values()), list(rows), columns).astype({"passed": "boolean"})


def has_proxy(fit: Fit) -> bool:
    """Whether it is of a proxy method with the usual roles."""
    roles = fit.model.roles()
    return bool(roles.get("proxy")) and "free" in roles


def _of_proxy(regressions: ProxyRegressions) -> dict[str, _Result]:
    results: dict[str, _Result] = {}
    for proxy in regressions.proxies:
        slopes, errors = regressions.slopes(proxy)
        suffix = f": {proxy}" if len(regressions.proxies) > 1 else ""
        lowest = np.min(slopes / errors)
        share = f"Productivity rises with {proxy} in {np.mean(slopes > 0):.0%} of typical rows"
        results["monotonicity" + suffix] = (
            lowest,
            np.nan,
            min(1, len(slopes) * ndtr(lowest)),
            f"{share}, and clearly falls in none.",
            f"{share}, and clearly falls in some. The proxy cannot be inverted there.",
        )
        results["leontief" + suffix] = (
            *regressions.unit_slope(proxy),
            f"Output may move one for one with {proxy}, as under a Leontief technology.",
            f"Output does not move one for one with {proxy}. If that is an intermediate input, the "
            "technology is not Leontief in it, or it is no valid proxy.",
        )
    results["lagged_inputs"] = (
        *regressions.lagged_inputs(),
        "Past inputs add nothing to the first stage, as a valid proxy implies.",
        "Past inputs help to predict output in the first stage, so the proxy misses some of "
        "productivity, or the technology is wrong.",
    )
    for name in regressions.free:
        left = regressions.left_in(name)
        share = f"The state and the proxy leave {left:.1%} of the variance of {name}"
        rejected = f"{share}: too little for a first stage to give its coefficient. Prefer ACF."
        results[f"variation: {name}"] = (left, np.nan, np.nan, share + ".", rejected)
    return results


def _of_wage_bill(fit: Fit, log_wage_bill: str, labor: str | None) -> dict[str, _Result]:
    model: Any = fit.model
    free: Sequence[str] = model.roles().get("free", ())
    labor = free[0] if labor is None and len(free) == 1 else labor
    if labor is None or labor not in free:
        hint = suggestion(labor, free) if free else "This model has none."
        raise OptionError(f"labor must name the free input that counts heads. {hint}")
    panel = fit.panel
    warn_or_refuse(panel, [], [log_wage_bill])
    wage = (panel.variable(log_wage_bill) - panel.variable(labor)).to_numpy()
    wider = panel._with(panel.frame.assign(**{_AVERAGE_WAGE: wage}))
    refit = replace(model, free=(*free, _AVERAGE_WAGE)).fit(wider, **fit._selection.survey.named)
    return {
        "headcount": (
            *refit.wald_test(lambda p: p[_AVERAGE_WAGE]),
            "The average wage adds nothing, so a headcount measures labour well enough.",
            "The average wage matters, so a headcount misses the quality of labour.",
        ),
        "wage_bill": (
            *refit.wald_test(lambda p: p[_AVERAGE_WAGE] - p[labor]),
            "The average wage counts as much as the headcount, so the wage bill will do.",
            "The average wage and the headcount count differently, so the wage bill will not do.",
        ),
    }
