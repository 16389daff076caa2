"""A fit's technology at coefficients that are given, and not estimated."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxprod.data.panels.panel import Floats
from jaxprod.engine.prediction import shiftable
from jaxprod.engine.s_statistic import Hypothesis
from jaxprod.engine.solving import Solved
from jaxprod.errors import OptionError, suggestion
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.options import check_number
from jaxprod.results.remarks import Judged
from jaxprod.results.robust import RobustInference
from jaxprod.results.weak import can_invert


class Given(NamedTuple):
    """A point of the model's own, and what is added to the coefficients that it cannot move."""

    params: Floats  # with the shift
    solution: Floats
    shift: Floats  # for each parameter; see `engine.prediction.shifted`

    def as_solved(self, inference: Inference) -> Solved:
        """With no variance and no tests. `inference` is that of the estimate."""
        has_state = inference.estimate.state is not None
        nowhere = np.zeros(len(self.params), bool)
        own = self.params - self.shift, np.int8(0), ~nowhere, nowhere
        estimate = Estimate(*own, self.solution if has_state else None)  # type: ignore[arg-type]
        zeros = np.zeros_like(inference.influence), np.zeros_like(inference.cov)
        return Solved(Inference(estimate, *zeros, counts=inference.counts), None, 0)  # type: ignore[arg-type]


def given_by(fit: Judged, values: Mapping[str, float]) -> Given:
    """The other coefficients are those that the data reject least beside these."""
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise OptionError(
            f"values must map parameters to numbers, as in {{{fit._names[0]!r}: 0.5}}."
        )
    wanted = {name: check_number(name, value) for name, value in dict(values).items()}
    can_shift = list(shiftable(fit.model))
    inverts = can_invert(fit.model) and fit._found is not None
    known = [*can_shift, *(fit.model.criterion_names() if inverts else ())]
    known = [name for name in dict.fromkeys(known) if name in fit._names]
    for name in wanted.keys() - set(known):
        hint = suggestion(name, known) if known else "It has no elasticity of a logged input."
        raise OptionError(f"{name!r} is no coefficient of this fit that can be given. {hint}")
    places = [fit._names.index(name) for name in wanted]
    numbers = np.array(list(wanted.values()))
    if not inverts:
        cov = np.nan_to_num(fit._inference.cov)
        gaps = np.linalg.pinv(cov[np.ix_(places, places)], 1e-10) @ (numbers - fit._params[places])
        shift = cov[:, places] @ gaps
        shift[places] = numbers - fit._params[places]
        return shifted_by(fit, shift)
    solved = Solved(fit._inference, fit._found, fit._solution)
    robust = RobustInference(fit.model, fit._selection.sample, solved, fit._clusters)
    natural, solution = robust.least_rejected(Hypothesis(places, numbers.tolist()))
    params = natural.copy()
    params[places] = numbers
    return Given(params, solution, (params - natural) * np.isin(fit._names, can_shift))


def shifted_by(fit: Judged, shift: Floats) -> Given:
    """The estimate, with that added to each elasticity and to each control's coefficient."""
    shift = shift * np.isin(fit._names, list(shiftable(fit.model)))
    return Given(fit._params + shift, np.asarray(fit._inference.estimate.solution), shift)
