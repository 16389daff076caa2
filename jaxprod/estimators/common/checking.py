"""From a model and a panel to the rows that it accepts, before anything is compiled."""

from jaxprod.data.checks.doubts import refuse_bad_values
from jaxprod.data.panels.panel import Panel, require_panel
from jaxprod.data.samples.selection import Selection
from jaxprod.data.samples.survey import NO_SURVEY, Survey
from jaxprod.engine.model import SomeModel
from jaxprod.engine.solving import rows_for
from jaxprod.errors import DataError, DataWarning, SmallSampleError, warn_caller
from jaxprod.estimators.common.collinear import without_collinear
from jaxprod.estimators.common.requirements import (
    require_clustered_errors,
    require_few_periods,
    require_firms,
    require_variation,
)
from jaxprod.estimators.common.written_out import written_out


def checked_selection(
    model: SomeModel,
    panel: Panel,
    survey: Survey = NO_SURVEY,
    doubts: tuple[str, ...] | None = None,
) -> tuple[SomeModel, Selection]:
    """The model with its dummies written out, and the rows that it uses and has accepted.

    It warns of doubtful variables, unless the `doubts` of a larger panel are given.
    """
    require_panel(panel, "fit")
    model = without_collinear(written_out(model, panel), panel, survey)
    if doubts is None:
        refuse_bad_values(panel, [name for names in model.roles().values() for name in names])
    selection = rows_for(model, panel, survey, doubts)
    for doubt in selection.doubts if doubts is None else ():
        warn_caller(doubt, DataWarning)
    require_firms(selection.sample, panel.firm)
    require_clustered_errors(model, selection)
    try:
        require_few_periods(model, selection.sample)
        model.check(selection.sample)
        model.check_values(selection)
        require_variation(model, selection)
    except DataError as error:
        kind = SmallSampleError if isinstance(error, SmallSampleError) else DataError
        raise kind(f"{error}{panel._step_advice()}") from None
    return model, selection
