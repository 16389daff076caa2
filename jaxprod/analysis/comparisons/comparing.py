"""`compare`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal

import numpy as np

from jaxprod.analysis.comparisons.comparison import Comparison, PanelResults, Request
from jaxprod.analysis.comparisons.residual_bootstrap import residual_bootstrap
from jaxprod.analysis.comparisons.simulating import calibrated_study, check_truth_from
from jaxprod.analysis.diagnostics.attempts import attempt, attempt_fit
from jaxprod.data.panels.grouping import Cell, Cells, Grouping, column_names, label
from jaxprod.data.panels.panel import Flags, Panel, require_panel
from jaxprod.data.samples.markets import clustered_by_market
from jaxprod.data.samples.survey import NO_SURVEY, Survey
from jaxprod.engine.cell_draws import draw_cells
from jaxprod.engine.drawing import Placement
from jaxprod.errors import (
    DataError,
    DataWarning,
    JaxprodError,
    JaxprodWarning,
    OptionError,
    listing,
    setting,
    suggestion,
    warn_caller,
)
from jaxprod.estimators.base import Estimator, check_estimators
from jaxprod.estimators.common.by_cell import CellFitter
from jaxprod.estimators.common.listed_out import for_models, for_panel
from jaxprod.options import check_choice, check_integer
from jaxprod.replicate.keys import MOST_RUNS, check_seed
from jaxprod.replicate.weights import choose_scheme
from jaxprod.results.bootstrap import Bootstrap, bootstrap_of
from jaxprod.results.fit import Fit


def compare(
    estimators: Mapping[str, Estimator],
    panel: Panel,
    *,
    by: str | Sequence[str] | None = None,
    window: int | None = None,
    draws: int = 1000,
    seed: int = 0,
    resample: Literal["firms", "residuals"] = "firms",
    residuals_of: str | None = None,
    simulate: int = 0,
    truth_from: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several estimators to one panel, and bootstrap them all on the same draws.

    Args:
        estimators: The models, by the names that the results show. One that fails is reported.
        panel: The data.
        by: A column or several, such as the industry, for each of whose values all are fitted.
        window: Or the length of a run of periods, for each of which all are fitted.
        draws: 0 leaves the bootstrap out, and with it the tests of differences.
        seed: Draw i depends only on the seed and on i.
        resample: Whole firms, or single rows' residuals with the inputs held fixed.
        residuals_of: The estimator whose coefficients and residuals make every such draw; by
            default each uses its own.
        simulate: How many panels like this one to simulate, in a calibrated economy and in each
            departure from it, to see how each estimator fares. See `Comparison.simulation`.
        truth_from: The estimator whose estimates are the truth there; by default the last that
            an economy can be calibrated to.
        progress: Whether to show bars; by default, only on a terminal.
    """
    check_estimators(estimators)
    require_panel(panel, "compare")
    check_choice("resample", resample, ("firms", "residuals"))
    check_choice("progress", progress, (None, True, False))
    draws = check_integer("draws", draws, 2 * (draws != 0), MOST_RUNS)
    seed = check_seed(seed)
    if residuals_of is not None and resample != "residuals":
        raise OptionError('residuals_of is for resample="residuals". Add that.')
    if residuals_of is not None and residuals_of not in estimators:
        raise OptionError(
            f"{residuals_of!r} is no estimator. {suggestion(residuals_of, estimators)}"
        )
    simulate = check_integer("simulate", simulate, 2 * (simulate != 0), MOST_RUNS)
    if simulate:
        check_truth_from(estimators, truth_from)
    elif truth_from is not None:
        raise OptionError(f"truth_from is for a simulation. Add {setting('simulate', 200)}.")

    columns = Grouping(column_names("by", by)).among(panel.frame.columns).by
    for name, model in (estimators := dict(estimators)).items():
        with suppress(JaxprodError):  # its fit fails likewise, and the others go on
            estimators[name] = for_panel(model, panel)
            panel = for_models(panel, [estimators[name]])
    roles = [model.roles() for model in estimators.values()]
    panel, survey = clustered_by_market(panel, NO_SURVEY, roles, columns)
    cells = _cells(panel, columns, window)
    members = [] if cells is None else _members(cells, window)
    fits = {
        name: [attempt_fit(model, panel, survey)]
        if cells is None
        else _fits(model, cells, members, survey, progress)
        for name, model in estimators.items()
    }
    located = np.isin(np.arange(len(panel)), panel._rows)
    rows: dict[Hashable, Flags] = {None: located} if cells is None else {}
    rows |= {cell.key: np.isin(np.arange(len(panel)), panel._rows[cell.places]) for cell in members}

    groups = {group: PanelResults(own, {}, {}, {}) for group, own in rows.items()}
    for name, own in fits.items():
        boots: Sequence[Bootstrap | str | None] = [None] * len(own)
        if draws and resample == "firms":
            boots = _firms_drawn(own, draws, seed, Placement(progress=progress))
        elif draws:
            origins = zip(own, fits[residuals_of or name], strict=True)
            boots = [attempt(partial(_residuals_drawn, *pair, draws, seed)) for pair in origins]
        for outcomes, fit, boot in zip(groups.values(), own, boots, strict=True):
            if isinstance(fit, str):
                outcomes.failures[name] = fit
                continue
            outcomes.fits[name] = fit
            if isinstance(boot, Bootstrap) and boot._usable.sum() > 1:
                outcomes.boots[name] = boot
            elif boot is not None:
                reason = boot if isinstance(boot, str) else " ".join(boot.notes)
                outcomes.failures[name] = (
                    f"Only its bootstrap failed, so its errors are analytic. {reason}"
                )
    for group, outcomes in groups.items():
        if simulate and outcomes.fits:
            study = partial(calibrated_study, outcomes.fits, truth_from, simulate, seed, progress)
            groups[group] = outcomes._replace(simulation=attempt(study))
    request = Request(estimators, Grouping(columns, window), draws, seed)
    divided = " and ".join(columns) or ("window" if window else None)
    result = Comparison(panel, groups, divided, resample, request)
    if failed := [label(key) for key in result.failures]:
        message = f"{listing(failed)} failed. The result's failures say why."
        warn_caller(message, JaxprodWarning)
    if any(isinstance(each, str) for each in result._simulations.values()):
        warn_caller("A simulation failed. The notes say why.", JaxprodWarning)
    return result


def _cells(panel: Panel, by: Sequence[str], window: int | None) -> Cells | None:
    if by and window is not None:
        raise OptionError("Give by or window, not both. For both, compare each group's own panel.")
    if not by and window is None:
        return None
    cells = Cells(panel, Grouping(by, window))
    if cells.without_group:
        warn_caller(cells.without_group, JaxprodWarning)
    return cells


def _members(cells: Cells, window: int | None) -> list[Cell]:
    """A comparison's windows begin in each period that has rows, and are named by their ends."""
    if window is None:  # a group has one name, however many columns make it
        return [
            e._replace(key=label(e.key)) if isinstance(e.key, tuple) else e for e in cells.members
        ]
    panel = cells.panel
    times = cells.panel._times()
    return [
        Cell(
            "-".join(map(str, panel._labels([first, first + window - 1]))),
            np.flatnonzero((times >= first) & (times < first + window)),
        )
        for first in np.unique(times[times + window - 1 <= times.max()])
    ]


def _fits(
    model: Estimator, cells: Cells, members: list[Cell], survey: Survey, progress: bool | None
) -> list[Fit | str]:
    """Each cell's fit, or why it has none."""
    if type(model).fit is not Estimator.fit:  # a user's own must run
        return [attempt_fit(model, cells.panel._part(cell.places), survey) for cell in members]
    fitter = attempt(partial(CellFitter, model, cells, survey))
    if isinstance(fitter, str):
        return [fitter] * len(members)
    outcomes = fitter.fit(dict(enumerate(members)), progress=progress).values()
    for warning in [*map(DataWarning, fitter.doubts), *(w for e in outcomes for w in e.warnings)]:
        warn_caller(warning.args[0], type(warning))
    return [each.reason if each.fit is None else each.with_all_columns(cells) for each in outcomes]


def _firms_drawn(
    fits: list[Fit | str], draws: int, seed: int, placement: Placement
) -> list[Bootstrap | str]:
    """Estimators are compared within a cell, so each cell draws its own firms."""

    def together() -> Iterator[Bootstrap]:
        solved = [fit for fit in fits if isinstance(fit, Fit)]
        options = "resample", draws, seed, None, None, True
        replays = [fit._replay(choose_scheme(fit._selection, *options)) for fit in solved]
        boots = list(map(bootstrap_of, draw_cells(replays, placement) if solved else []))
        for boot, fit, replay in zip(boots, solved, replays, strict=True):
            boot._origin = fit, replay
        return iter(boots)

    boots = attempt(together)
    if isinstance(boots, str) and len(fits) > 1:  # one cell must not stop the rest
        return [boot for fit in fits for boot in _firms_drawn([fit], draws, seed, placement)]
    if isinstance(boots, str):
        return [boots]
    return [fit if isinstance(fit, str) else next(boots) for fit in fits]


def _residuals_drawn(fit: Fit | str, origin: Fit | str, draws: int, seed: int) -> Bootstrap:
    if isinstance(fit, str) or isinstance(origin, str):
        raise DataError("There are no residuals, since the estimator of residuals_of failed.")
    return residual_bootstrap(fit, origin, draws, seed)
