"""Going on past failures."""

from collections.abc import Callable
from typing import TypeVar

from jaxprod.data.panels.panel import Panel
from jaxprod.data.samples.survey import NO_SURVEY, Survey
from jaxprod.errors import ConvergenceError, JaxprodError
from jaxprod.estimators.base import Estimator
from jaxprod.results.fit import Fit

Result = TypeVar("Result")


def attempt(work: Callable[[], Result]) -> Result | str:
    """The result, or why there is none."""
    try:
        return work()
    except JaxprodError as error:
        return str(error)
    except Exception as error:  # a user's estimator can fail in any way
        return f"{type(error).__name__}: {error}"


def attempt_fit(model: Estimator, panel: Panel, survey: Survey = NO_SURVEY) -> Fit | str:
    """A fit that has a solution, or why there is none."""

    def solved() -> Fit:
        fit = model.fit(panel, **survey.named)
        if fit._status.failed:
            raise ConvergenceError(" ".join(fit.notes))
        return fit

    return attempt(solved)
