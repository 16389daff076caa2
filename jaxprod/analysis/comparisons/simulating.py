"""Running the estimators of a comparison on panels like their own."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import cast

from jaxprod.analysis.comparisons.calibrated_study import CALIBRATED, DEPARTURES, CalibratedStudy
from jaxprod.analysis.diagnostics.attempts import attempt
from jaxprod.dgp.calibration.evidence import why_not
from jaxprod.dgp.calibration.simulator import Calibrated, calibrate
from jaxprod.errors import ConvergenceError, OptionError, setting, suggestion
from jaxprod.estimators.base import Estimator
from jaxprod.montecarlo.run import monte_carlo, study_ahead
from jaxprod.results.fit import Fit
from jaxprod.results.release import refuse_in_mode
from jaxprod.results.study import Study


def check_truth_from(estimators: Mapping[str, Estimator], truth_from: str | None) -> None:
    """Refuse a simulation that cannot be made, before anything is fitted."""
    refuse_in_mode("A simulation")
    if truth_from is not None and truth_from not in estimators:
        raise OptionError(f"{truth_from!r} is no estimator. {suggestion(truth_from, estimators)}")
    names = list(estimators) if truth_from is None else [truth_from]
    if all(why_not(estimators[name]) for name in names):
        reason = why_not(estimators[names[-1]])
        raise OptionError(f"No economy can be calibrated to {names[-1]}: {reason}.")


def calibrated_study(
    fits: Mapping[str, Fit],
    truth_from: str | None,
    replications: int,
    seed: int,
    progress: bool | None,
) -> CalibratedStudy:
    """By default the truth is from the last fit that can give one."""
    able = [name for name, fit in fits.items() if not why_not(fit.model)]
    if not able or truth_from not in (None, *able):
        raise ConvergenceError(
            f"The estimator that was to give the truth failed. Name another, as with "
            f"{setting('truth_from', 'NAME')}."
        )
    truth_from = truth_from or able[-1]
    origin = fits[truth_from]
    models, left_out = {}, {}
    for name, fit in fits.items():
        if _technology(fit) == _technology(origin):
            models[name] = _for_a_study(cast(Estimator, fit.model))
        else:
            left_out[name] = f"It estimates other elasticities than {truth_from} does."

    design = calibrate(origin, models)
    economies = {CALIBRATED: design} | {
        name: design._departing({option: size})
        for name, (option, size) in DEPARTURES.items()
        if design._changes_anything(option)
    }
    # Each estimator has a program of its own, so that they compile side by side and fail alone.
    for model in models.values():
        attempt(partial(study_ahead, design, model, replications))
    results: dict[str, dict[str, Study]] = {}
    for name, model in models.items():
        own = attempt(partial(_in_each, economies, name, model, replications, seed, progress))
        if isinstance(own, str):
            left_out[name] = own
        else:
            results[name] = own
    if not results:
        raise ConvergenceError(f"No estimator ran on the simulated panels. {left_out[truth_from]}")
    studies = {(economy, name): results[name][economy] for economy in economies for name in results}
    return CalibratedStudy(design, truth_from, list(origin.model.input_names()), studies, left_out)


def _technology(fit: Fit) -> tuple[object, ...]:
    return fit.model.roles().get("output"), set(fit.model.input_names())


def _for_a_study(model: Estimator) -> Estimator:
    """The fit's model has lost its collinear controls already."""
    plain = copy.copy(model)
    if model._drops:
        plain._store("drop_collinear", False)
    return plain


def _in_each(
    economies: Mapping[str, Calibrated],
    name: str,
    model: Estimator,
    replications: int,
    seed: int,
    progress: bool | None,
) -> dict[str, Study]:
    return {
        economy: monte_carlo(design, {name: model}, replications, seed=seed, progress=progress)
        for economy, design in economies.items()
    }
