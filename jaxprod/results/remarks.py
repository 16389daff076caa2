"""What a fit says of itself: its warnings, and then its notes."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.data.samples.survey import FEWEST_FIRMS, few_clusters
from jaxprod.errors import BoundWarning, ConvergenceWarning, DataWarning, JaxprodWarning, listing
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.status import Status
from jaxprod.results import inference, plausibility
from jaxprod.results.doubts import Remark
from jaxprod.results.release import Estimated
from jaxprod.results.robust import has_moments
from jaxprod.results.solutions import SolutionList, vague_elasticities


class Judged(Estimated, Protocol):
    """A fit, as far as the remarks look at it."""

    _params: Floats
    _at_bound: Flags
    _status: Status
    _found: Solutions | None
    _solution: int

    @property
    def _std_errors(self) -> Floats: ...

    @property
    def _unmoved(self) -> Flags: ...

    @property
    def _clusters(self) -> int: ...


def remarks_on(fit: Judged) -> list[Remark]:
    """About how the solver ended, the solution that it chose, the errors, and the model's own."""
    model = fit.model
    problems = _of_solver(fit)
    implausible = _implausible(fit)
    if not fit._status.failed:
        problems += _of_choice(fit, is_doubted=bool(problems))
        if not any(each.reason == plausibility.IMPLAUSIBLE for each in (*problems, *implausible)):
            problems += _of_idle_inputs(fit)
    notes = [Remark(*each) for each in model.remarks(_facts(fit), fit.nfirms)]
    if not np.isfinite(fit._params).all():  # plain remarks are about the estimates
        notes = [each for each in notes if each.category is not None]
    if not fit._status.failed and (unmoved := fit._unmoved & ~fit._at_bound).any():
        note = (
            f"The estimate of {quoted(fit, unmoved)} does not move with the firms' weights, so it "
            "has no analytic standard error. Unless it is imposed or fitted exactly, it comes from "
            "a step without a derivative, such as a grid search: use the bootstrap."
        )
        notes.append(Remark(None, note))
    if dropped := model._dropped:
        names = listing(list(map(repr, dropped)), len(dropped))
        notes.append(Remark(None, f"Dropped as collinear: {names}."))
    of_rows = [Remark(*each) for each in model._sample_remarks(fit._selection.sample)]
    return [*problems, *_of_clusters(fit), *implausible, *notes, *of_rows]


def quoted(fit: Estimated, flagged: ArrayLike) -> str:
    """The names of some parameters, for a message."""
    names = [repr(fit._names[position]) for position in np.flatnonzero(flagged)]
    return listing(names, 20) or "some parameter"


def _facts(fit: Judged) -> dict[str, float]:
    facts = dict(zip(fit._names, fit._params.tolist(), strict=True))
    facts |= {name: np.asarray(each).item() for name, each in fit._inference.statistics.items()}
    errors = zip(fit._names, fit._std_errors.tolist(), strict=True)
    facts |= {f"std_error: {name}": value for name, value in errors}
    return facts | {f"pvalue: {n}": inference.pvalue_of(t) for n, t in fit._inference.tests.items()}


def _of_solver(fit: Judged) -> list[Remark]:
    method, status = type(fit.model).__name__, fit._status
    if status is Status.AT_BOUND:
        message = (
            f"The coefficient of {quoted(fit, fit._at_bound)} lies on its bound. It has no "
            "standard error, the others treat it as known, and a bootstrap is not valid there."
        )
        return [Remark(BoundWarning, message)]
    if status is not Status.CONVERGED:
        lacking = "There are no standard errors. " if status.failed else ""
        if status is Status.NO_ROOT and has_moments(fit.model):
            lacking = "Its standard errors do not hold there, but fit.robust_conf_int() does. "
        message = f"{method} did not converge: {status.message}. {lacking}"
        reason = status.label.replace("_", " ")
        return [Remark(ConvergenceWarning, message + fit.model.convergence_advice, reason)]
    if not np.isfinite(np.asarray(fit._inference.influence)).all():
        message = (
            f"{method} has no derivative in the weights here, so analytic standard errors are NaN. "
            "Use the bootstrap."
        )
        return [Remark(JaxprodWarning, message)]
    return []


def _of_choice(fit: Judged, is_doubted: bool) -> list[Remark]:
    if fit._found is None:
        return []
    problems = SolutionList(fit.model, fit._found, fit._solution).warnings()
    by_screens = fit._found.screens is not None and not fit._solution
    if problems or is_doubted or not (by_screens and has_moments(fit.model)):
        return problems
    errors = dict(zip(fit._names, fit._std_errors.tolist(), strict=True))
    return vague_elasticities({name: errors[name] for name in fit.model._elasticity_names})


def _of_idle_inputs(fit: Judged) -> list[Remark]:
    sets = [{fit._names[n]: float(fit._params[n]) for n in each} for each in fit.model._inputs]
    other = fit._found and SolutionList(fit.model, fit._found, fit._solution).admissible_other()
    return plausibility.of_idle_inputs(sets, other or "")


def _of_clusters(fit: Judged) -> list[Remark]:
    few = ""
    if fit.nfirms < FEWEST_FIRMS and fit.model.error_kind(fit._selection.sample) == "clustered":
        few = (
            f"Standard errors clustered on {fit.nfirms} firms are unreliable, and may be far too "
            "small. So is the bootstrap."
        )
    elif cluster := fit._selection.survey.cluster:
        few = few_clusters(fit._clusters, cluster, "standard errors")
    return [Remark(DataWarning, few, "too few clusters")] if few else []


def _implausible(fit: Judged) -> list[Remark]:
    if fit._status.failed:
        return []
    estimates = dict(zip(fit._names, fit._params.tolist(), strict=True))
    variables = {name for names in fit.model.roles().values() for name in names}
    own = {name: value for name, value in estimates.items() if name not in variables}
    if fit._found is not None and fit._found.screens is not None:  # those have spoken
        return plausibility.of_parameters(own)
    inputs = {
        n: estimates[n] for n in fit.model._elasticity_names if n in variables and n in estimates
    }
    is_noted = fit._found is not None
    return plausibility.of_elasticities(inputs, is_noted) + plausibility.of_parameters(own)
