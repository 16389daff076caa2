"""The fit of `DoraszelskiJaumandreu`, which can be tested against knowledge capital."""

from dataclasses import fields, replace
from typing import get_args

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxprod.engine.solving import padded, running
from jaxprod.engine.structure import Structure
from jaxprod.errors import (
    ConvergenceError,
    ConvergenceWarning,
    IdentificationWarning,
    OptionError,
    warn_caller,
)
from jaxprod.estimators.common.markov_fit import MarkovFit
from jaxprod.estimators.research.knowledge_capital import Form, KnowledgeCapital, first_known
from jaxprod.estimators.research.options import ResearchOptions
from jaxprod.estimators.research.rivals import RivalComparison, compare
from jaxprod.numerics.status import Status
from jaxprod.options import check_choice

# As a share of the fit's own distance from the false solution.
_NEAR_FALSE = 1 / 3


class ResearchFit(MarkovFit):
    """A fit in which R&D moves productivity."""

    def knowledge_capital_tests(
        self, *, depreciation: float = 0.15, growth: float = 0.05, corrected: bool = True
    ) -> pd.DataFrame:
        """Rivers and Vuong's test against each `form` of `KnowledgeCapital`: a row for each.

        A negative `statistic` favours this model, and a low `pvalue` rejects the rival. The other
        columns are the rival's elasticities, by one-step GMM from this fit's.
        "hall-hayashi" is a special case of this model, and so has the Wald test `linear_law`.

        Args:
            depreciation: Of the rivals' stock of knowledge.
            growth: Of R&D before a firm's first period.
            corrected: Whether to do that, and to allow for this model's having more parameters.
                The published test does neither.
        """
        check_choice("corrected", corrected, (True, False))
        if self.model._own_members or not self.model._is_polynomial:
            raise OptionError(
                "These tests need DoraszelskiJaumandreu itself, with its default instrument_set."
            )
        if self._status.failed:
            raise ConvergenceError(f"There is no solution to test: {self._status.message}.")
        rivals = [self._rival(form, depreciation, growth) for form in get_args(Form)]
        shown = [*self.model.input_names(), "knowledge"]
        rows = {}
        for rival, found in zip(rivals, self._compared(rivals), strict=True):
            statistic = float((found.difference - corrected * found.expected) / found.std_error)
            if corrected and rival.form == "hall-hayashi":
                statistic = self._linear_law()
            params = pd.Series(np.asarray(found.rival.params), list(rival.parameter_names()))
            rows[rival.form] = np.array([statistic, ndtr(statistic), *params[shown]])
            for estimate in (found.estimate, found.rival):
                if (status := Status(np.asarray(estimate.status).item())) is not Status.CONVERGED:
                    message = f"There is no test against {rival.form!r}: {status.message}."
                    warn_caller(message, ConvergenceWarning)
                    rows[rival.form][:] = np.nan
                    break
            else:
                self._warn_if_false(rival.form, params)
        table = pd.DataFrame(rows, ["statistic", "pvalue", *shown]).T.rename_axis("form")
        return self._if_released(table)

    def _linear_law(self) -> float:
        """The normal statistic with that test's p-value. A fit saved in format 3 lacks the test."""
        fit = self if "linear_law" in self.tests.index else self.select(self._solution)
        return float(ndtri(np.maximum(fit.tests["pvalue"]["linear_law"], np.finfo(float).tiny)))

    def _warn_if_false(self, form: Form, params: "pd.Series[float]") -> None:
        """A wrong law of motion can drive a rival to the solution at which it fits prices."""

        def distance(params: "pd.Series[float]") -> float:
            free = params[list(self.model.free)]
            state = params[list(self.model.state)]
            return float(np.linalg.norm([1 - free.sum(), *state]))

        if distance(params) < _NEAR_FALSE * distance(self.params):
            message = (
                f"The {form!r} model ends near the false solution, in which productivity is an "
                "index of prices, so its test has little power. If firms take this period's prices "
                "as given, list those under instruments."
            )
            warn_caller(message, IdentificationWarning)

    def _rival(self, form: Form, depreciation: float, growth: float) -> KnowledgeCapital:
        """With this fit's options, and on all of its rows."""
        names = [each.name for each in fields(ResearchOptions) if each.name != "system"]
        shared = {name: getattr(self.model, name) for name in names}
        sample = self._selection.sample
        spending = np.asarray(sample["research"])[:, 0]
        has_no_stock = (spending == 0) & (first_known(sample) | (depreciation == 1))
        return KnowledgeCapital(
            quadratic=False,
            **shared,
            depreciation=depreciation,
            growth=growth,
            form=form,
            zero_stock="intercept" if has_no_stock.any() else "drop",
        )

    def _compared(self, rivals: list[KnowledgeCapital]) -> list[RivalComparison]:
        """By the equation of output alone, which is all that the basic form has."""
        model = replace(self.model, system=False)
        solution = np.asarray(self._inference.estimate.solution)
        own = dict(zip(model._solved_names, solution, strict=False))
        starts = [np.array([own.get(name, 0) for name in each._solved_names]) for each in rivals]
        static = Structure.of(model).model, tuple(Structure.of(each).model for each in rivals)
        sample = padded(model, self._selection.sample)
        found: list[RivalComparison] = jax.device_get(
            running(model, sample)(compare, static, sample, solution, starts)
        )
        return found
