"""Fitting one model to several panels, compiling once, and going on past failures."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from jaxprod.data.padding import padded_alike
from jaxprod.data.panel import Panel
from jaxprod.data.selection import Selection
from jaxprod.errors import ConvergenceError, JaxprodError
from jaxprod.estimators.base import Estimator, checked_selection, fit_selection
from jaxprod.results.fit import Fit

Result = TypeVar("Result")


def fit_alike(model: Estimator, panels: Sequence[Panel]) -> list[Fit | str]:
    """For each panel its fit, or why there is none."""
    outcomes = [attempt(partial(checked_selection, model, panel)) for panel in panels]
    usable = [each for each in outcomes if isinstance(each, Selection)]
    selections = iter(padded_alike(usable, model.optional_roles()) if len(usable) > 1 else usable)

    def solved(selection: Selection) -> Fit:
        fit = fit_selection(model, selection)
        if fit._status.failed:
            raise ConvergenceError(" ".join(fit.notes))
        return fit

    return [
        e if isinstance(e, str) else attempt(partial(solved, next(selections))) for e in outcomes
    ]


def attempt(work: Callable[[], Result]) -> Result | str:
    """The result, or why there is none."""
    try:
        return work()
    except JaxprodError as error:
        return str(error)
    except Exception as error:  # a user's estimator can fail in any way
        return f"{type(error).__name__}: {error}"
