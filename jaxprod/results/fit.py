"""An estimated model."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxprod.data.checks.categories import new_levels
from jaxprod.data.checks.doubts import refuse_bad_values
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel, require_panel
from jaxprod.data.samples.selection import Selection
from jaxprod.engine.drawing import Placement
from jaxprod.engine.model import Model, Quantity
from jaxprod.engine.prediction import predicted, roles_of_technology, shifted
from jaxprod.engine.replay import Replay
from jaxprod.engine.solving import Solved, by_row, cluster_count, doubts_for, solve
from jaxprod.errors import (
    ConvergenceError,
    DataWarning,
    IdentificationError,
    OptionError,
    listing,
    setting,
    warn_caller,
)
from jaxprod.numerics.status import Status
from jaxprod.options import check_choice, check_integer
from jaxprod.replicate.weights import Scheme, choose_scheme
from jaxprod.results import html, inference, text
from jaxprod.results.bootstrap import Bootstrap, bootstrap_of
from jaxprod.results.doubts import Remark, reasons_of
from jaxprod.results.estimates import Estimates
from jaxprod.results.fitted import Drawing, Fitted, Interval, Rows, Section
from jaxprod.results.functions import ParameterFunction
from jaxprod.results.given import Given, given_by
from jaxprod.results.release import SUPPRESSED, released_notes, released_parameters
from jaxprod.results.remarks import quoted, remarks_on
from jaxprod.results.robust import RobustInference
from jaxprod.results.saving import save_fit
from jaxprod.results.solutions import VAGUE, SolutionList
from jaxprod.results.weak import can_invert, robust_ends, with_ends
from jaxprod.sealing import rules, with_safe_counts
from jaxprod.writing import Output

_GIVEN = "These coefficients are given, and not estimated. A bootstrap keeps them in every draw."


class Fit(Fitted[Bootstrap]):
    """The result of `model.fit(panel)`.

    Attributes:
        model: The estimator.
        nobs: The rows used; for a two-stage method, by the first stage.
        nfirms: The firms with such rows.
    """

    _caution_on_draws = ""  # for the notes of its bootstraps

    def __init__(
        self, model: Model, selection: Selection, solved: Solved, given: Given | None = None
    ) -> None:
        self.model = model
        self._given = given
        self._selection = selection
        self._solved = solved
        self._names = list(model.parameter_names())
        self._inference, self._found, self._solution = solved
        estimate = self._inference.estimate
        self._influence = np.asarray(self._inference.influence)
        self._usable_rows, counts = int(np.sum(selection.sample.mask)), self._inference.counts
        self.nobs = self._usable_rows if counts is None else int(counts[0])
        self.nfirms = selection.firm_count
        if counts is not None:
            self.nfirms = min(self.nfirms, int(counts[1]))
        self._student = model._small_sample(selection.sample, self.nobs, self._clusters)
        self._df = None if self._student is None else self._student.df
        self._cov = np.asarray(self._inference.cov) * (self._student.factor if self._student else 1)
        self._params: Floats = np.asarray(estimate.params)
        self._shift = np.zeros(len(self._params))
        if given is not None:
            self._params, self._shift = given.params, given.shift
        self._ends: dict[float, tuple[Flags, Floats]] = {}  # by level; see `robust_ends`
        self._at_bound = np.asarray(estimate.at_bound)
        self._status = Status(np.asarray(estimate.status).item())
        if self._status is Status.NOT_IDENTIFIED:
            raise IdentificationError(
                f"{self._method} cannot identify the coefficient of "
                f"{quoted(self, ~np.asarray(estimate.identified))}. {model.identification_advice}"
                + self._advice_to_drop(~np.asarray(estimate.identified))
            )
        self._said = self._remarks() if given is None else [Remark(None, _GIVEN)]
        for remark in self._said:
            if remark.category is not None:
                warn_caller(remark.message, remark.category)

    def __repr__(self) -> str:
        shown = self._released(self.params.to_frame())["estimate"]
        values = ", ".join(f"{name}={text.number(value)}" for name, value in shown.items())
        return f"<{self._method} fit, {self._verdict}: {values}>"

    @property
    def panel(self) -> Panel:
        """The data."""
        return self._selection.panel

    @property
    def status(self) -> str:
        """How the solver ended: "converged", "no_root", "at_bound" or a kind of failure.

        It is "given" for the result of `at`.
        """
        return self._status.label if self._given is None else "given"

    @property
    def converged(self) -> bool:
        """Whether the estimate solves the estimator's problem, within any bounds."""
        return self._status in (Status.CONVERGED, Status.AT_BOUND)

    @property
    def doubts(self) -> list[str]:
        """Why the estimate is doubtful, in a few words for each warning; empty if it is not."""
        return reasons_of(self._said)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates, named as the variables were typed."""
        return pd.Series(self._params, index=self._names, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, accounting for every stage."""
        # What our own models impose is known exactly, and adds nothing to a function's error.
        unknown = self._at_bound | self._status.failed
        unknown = unknown | self._unmoved if self.model._has_own_algebra else unknown
        values = np.where(unknown | unknown[:, None], np.nan, self._cov)
        return pd.DataFrame(values, self._names, self._names)

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The square roots of the diagonal of `cov`."""
        return pd.Series(self._std_errors, index=self._names, name="std_error")

    @property
    def sample(self) -> pd.DataFrame:
        """The rows lost at each step and the rows that remain, indexed by the reason."""
        unused = self.model._why_unused, self._usable_rows - self.nobs
        later = [loss for loss in (unused, *self._later_losses()) if loss[1]]
        steps = [("rows in the panel", 0), *self._selection.losses, *later]
        table = pd.DataFrame(steps, columns=["reason", "lost"]).set_index("reason")
        return table.assign(remaining=len(self.panel) - table["lost"].cumsum())

    @property
    def solutions(self) -> pd.DataFrame:
        """Every distinct solution found, the selection rule's choice first, and how it fared."""
        if self._found is None:
            only = pd.DataFrame([self._params], columns=self._names).rename_axis("solution")
            facts = pd.DataFrame({"status": [self.status], "selected": True}, only.index)
            return pd.concat([only, facts], axis=1)
        return SolutionList(self.model, self._found, self._solution).table()

    @property
    def tests(self) -> pd.DataFrame:
        """A row a test, with `statistic`, `df` and `pvalue`; NaN if the data cannot support it."""
        rows = {
            name: inference.judged(test * np.array([np.nan if self._status.failed else 1, 1, 1]))
            for name, test in self._inference.tests.items()
        }
        rows |= self._own_tests()
        inputs = list(self.model._elasticity_names)
        if self.model.tests_constant_returns():
            variance = self.cov.loc[inputs, inputs].to_numpy().sum(keepdims=True)
            variance[~(variance > 0)] = np.nan  # as after a perfect fit
            excess = np.array([self.params[inputs].sum() - 1])
            rows["constant_returns"] = self._wald_test(excess, variance)
        return inference.table_of_tests(rows)

    @property
    def statistics(self) -> dict[str, float]:
        """Other numbers that the method reports, such as its count of instruments."""
        return {name: np.asarray(each).item() for name, each in self._inference.statistics.items()}

    @property
    def error_kind(self) -> str:
        """What the analytic standard errors are: "clustered", unless the model asks for others."""
        return self.model.error_kind(self._selection.sample)

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know, as the summary prints it."""
        if (active := rules()) is None:
            return [*self._selection.doubts, *self._notes_without_rows()]
        if not (released := released_parameters(self, active)):
            return [SUPPRESSED]
        doubts = ["A variable's values are in doubt."] if self._selection.doubts else []
        return doubts + released_notes(self._notes_without_rows(), self._names, released)

    def select(self, solution: int) -> "Fit":
        """The fit at another row of `solutions`. Its bootstrap follows that solution."""
        self._require_estimate("select")
        number = check_integer("solution", solution, 0, max(len(self.solutions) - 1, 0))
        solved = solve(self.model, self._selection.sample, self._found, number)
        return type(self)(self.model, self._selection, solved)

    def at(self, values: Mapping[str, float]) -> "Fit":
        """The fit at given elasticities, for productivity and all that follows from it.

        Any other coefficients take the values that the data reject least beside those.
        """
        self._require_estimate("at")
        self._require_solution()
        return self._at(given_by(self, values))

    def tidy(self, level: float = 0.95, method: Interval = None) -> pd.DataFrame:
        """A row for each parameter: estimate, standard error, z or t test, and interval.

        Where identification is weak the interval is the robust one, and there is no test, unless
        `method="wald"`.
        """
        check_choice("method", method, (None, "wald"))
        table = inference.tidy(self.params, self.std_errors, level, self._df)
        if method is None and self._is_weak:
            table = with_ends(table, *self._robust_ends(level))
        return self._released(table)

    def delta_method(self, function: ParameterFunction, level: float = 0.95) -> pd.DataFrame:
        """`tidy` for a function of `params` that returns a number, a list or a dict.

        At a point that is no root there is no interval.
        """
        value, cov = inference.delta_method(function, self.params, self.cov.to_numpy())
        std_error = pd.Series(np.sqrt(np.diag(cov)), index=value.index)
        table = inference.tidy(value, std_error, level, self._df)
        lacking = np.full(len(table), self._status is Status.NO_ROOT)
        return with_ends(table, lacking, np.full((len(table), 2), np.nan))

    def wald_test(self, function: ParameterFunction) -> "pd.Series[float]":
        """Test that all results of a function of `params` are zero: statistic, df and pvalue."""
        value, cov = inference.delta_method(function, self.params, self.cov.to_numpy())
        return self._wald_test(np.asarray(value, np.float64), cov)

    def robust_test(self, values: Mapping[str, float]) -> "pd.Series[float]":
        """Test values of parameters, however weakly they are identified: statistic, df and pvalue.

        It is the S test of Stock and Wright, clustered by firm and allowing for every stage.
        Coefficients without a value are chosen to make the statistic smallest.
        """
        return self._robust().test(values)

    def robust_conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The values that `robust_test` accepts jointly, projected on each coefficient.

        `lower` and `upper` enclose the whole set: infinite if it is unbounded, NaN if it is empty.
        `kind` says which, and `pieces` lists its intervals as (lower, upper).
        """
        return self._robust().conf_int(level)

    def predict(self, panel: Panel) -> pd.DataFrame:
        """Elasticities and log `productivity` of a panel's rows, under this fit's coefficients.

        A row needs output, inputs and controls, but no proxy, instrument or lag. Others are NaN.
        """
        require_panel(panel, "predict")
        return self._predicted(panel, "elasticities", "productivity")

    def _drawn(self, drawing: Drawing, placement: Placement) -> Bootstrap:
        scheme = choose_scheme(self._selection, *drawing)
        if self._status.failed:
            raise ConvergenceError(
                f"There is no solution for the draws to follow: {self._status.message}. "
                + self.model.convergence_advice
            )
        replay = self._replay(scheme)
        boot = bootstrap_of(replay.run(placement))
        boot._origin = self, replay
        boot._cautions = tuple(filter(None, (scheme.caution, self._caution_on_draws)))
        return boot

    def _replay(self, scheme: Scheme) -> Replay:
        given = self._given and self._given.params
        return Replay(self.model, self._selection, self._solved, scheme, self.doubts, given)

    def _at(self, given: Given) -> "Fit":
        return Fit(self.model, self._selection, given.as_solved(self._inference), given)

    def _require_solution(self) -> None:
        if self._status.failed:
            raise ConvergenceError(f"There is no solution to start from: {self._status.message}.")

    def _require_estimate(self, what: str) -> None:
        if self._given is not None:
            raise OptionError(f"These coefficients are given. Call {what} on the fit itself.")

    def _save(self, output: Output) -> None:
        self._require_estimate("save")
        save_fit(output, self.model, self._selection, self._solved)

    def _sections(self) -> Iterator[Section]:
        yield Section.words(self._headline())
        yield Section.table(self.tidy())
        yield from (Section.table(table, title) for title, table in self._extra_tables().items())
        yield Section(text.tests(self.tests), html.table(self.tests))
        yield Section.words(text.scalars(self.statistics))
        yield Section.table(self.sample)
        yield Section.notes(self.notes)

    def _wald_test(self, value: Floats, cov: Floats) -> "pd.Series[float]":
        """Only `small=True` divides the statistic by its degrees of freedom, as an F is."""
        if self.model._small:
            return inference.wald_test(value, cov, self._df)
        return inference.clustered_wald_test(value, cov, self._df or np.inf)

    def _released(self, table: pd.DataFrame) -> pd.DataFrame:
        """Of a line for each parameter, those that any disclosure mode lets out."""
        active = rules()
        return table if active is None else table.loc[released_parameters(self, active)]

    def _if_released(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table about the whole sample. It is empty if a disclosure mode suppresses the fit."""
        active = rules()
        return table if active is None or released_parameters(self, active) else table.iloc[:0]

    @property
    def _counts(self) -> tuple[int | None, int | None]:
        """The rows and firms, as any disclosure mode shows them."""
        if (active := rules()) is None:
            return self.nobs, self.nfirms
        if not released_parameters(self, active):
            return None, None
        return int(active.count(self.nobs)), int(active.count(self.nfirms))

    def _without_rows(self) -> Estimates:
        table = self.tidy(method="wald")[["estimate", "std_error"]]
        sealed = rules() is not None
        if table.empty:
            return Estimates(self._method, table, self.notes, sealed)
        if self._df is not None:
            table = table.assign(df=self._df)
        if self._is_weak:
            table = table.assign(weak=1.0)
        notes = self.notes if sealed else self._notes_without_rows()
        cov = self.cov.loc[table.index, table.index]
        headline = with_safe_counts(self._headline())
        # The name of a test may hold those of dummies.
        hidden = [name for name in self._names if name not in table.index and name != "const"]
        tests = self.tests.loc[
            [not any(name in test for name in hidden) for test in self.tests.index]
        ]
        return Estimates(headline, table, notes, sealed, cov, tests)

    def _notes_without_rows(self) -> list[str]:
        """The doubts about the data name rows, and these do not."""
        notes = list(self._selection.notes)
        if self._found is not None:
            notes += SolutionList(self.model, self._found, self._solution).notes()
        return [*notes, *(remark.message for remark in self._said), *self._on_intervals()]

    def _headline(self) -> str:
        units = "one time series" if self._selection.sample.one_series else f"{self.nfirms:,} firms"
        if (weights := self._selection.survey.sampling_weights) is not None:
            units += f" weighted by {weights}"
        return (
            f"{self._method}: {self.nobs:,} rows, {units}, {self._verdict}\n"
            f"Analytic {self._errors}; {'robust ' * self._is_weak}95% intervals{self._distribution}"
        )

    @property
    def _verdict(self) -> str:
        return self.status + (f", doubtful ({'; '.join(self.doubts)})" if self.doubts else "")

    @property
    def _distribution(self) -> str:
        if self._df is None:
            return ""
        # The degrees of freedom are a count of firms or rows.
        return "; t and F tests" + (
            f" with {self._df:,.0f} degrees of freedom" if rules() is None else ""
        )

    @property
    def _errors(self) -> str:
        if self.error_kind != "clustered":
            return f"{self.error_kind} standard errors"
        return f"standard errors clustered by {self._selection.survey.cluster or self.panel.firm}"

    @property
    def _std_errors(self) -> Floats:
        errors = np.sqrt(np.diagonal(self._cov).clip(0))
        return np.where(self._at_bound | self._status.failed | self._unmoved, np.nan, errors)

    @property
    def _unmoved(self) -> Flags:
        """The estimates whose error would be zero."""
        return inference.is_rounding(np.sqrt(np.diagonal(self._cov).clip(0)), self._params)

    @property
    def _method(self) -> str:
        return type(self.model).__name__

    @property
    def _clusters(self) -> int:
        return cluster_count(self._selection, self._solved)

    def _robust(self) -> RobustInference:
        self._require_estimate("that")
        return RobustInference(self.model, self._selection.sample, self._solved, self._clusters)

    @property
    def _is_plainly_weak(self) -> bool:
        """Whether the search or the errors show it, at no further cost."""
        if self._found is None or self._status is not Status.CONVERGED:
            return self._status is Status.NO_ROOT
        has_rivals = SolutionList(self.model, self._found, self._solution).has_rivals
        return can_invert(self.model) and (has_rivals or VAGUE in self.doubts)

    @cached_property
    def _misleading(self) -> list[str]:
        """The parameters at whose Wald limits the robust test says something quite different."""
        is_root = self._found is not None and self._status is Status.CONVERGED
        return self._robust().misleading() if is_root and can_invert(self.model) else []

    @property
    def _is_weak(self) -> bool:
        return self._is_plainly_weak or bool(self._misleading)

    def _robust_ends(self, level: float) -> tuple[Flags, Floats]:
        """The disclosure mode checks no robust set, and so gives none."""
        if rules() is not None:
            return np.ones(len(self._names), bool), np.full((len(self._names), 2), np.nan)
        if level not in self._ends:
            self._ends[level] = robust_ends(self, level)
        return self._ends[level]

    def _on_intervals(self) -> list[str]:
        if not (self._is_weak and can_invert(self.model)):
            return []
        names = listing(list(map(repr, self._misleading or self.model._elasticity_names)))
        instead = (
            "So the intervals span the plausible values that this test and the screens accept."
            if rules() is None
            else "So there are none."
        )
        return [
            f"The Wald intervals of {names} may mislead: a test that allows for weak "
            f"identification puts their ends elsewhere. {instead} For the whole sets, see "
            "fit.robust_conf_int(), or --robust-sets on the command line."
        ]

    def _advice_to_drop(self, flagged: ArrayLike) -> str:
        names = {self._names[position] for position in np.flatnonzero(flagged)}
        # With lags among the regressors, a control can be needed although its lag is not.
        may_help = names & set(self.model.roles().get("controls", ())) and "rho" not in self._names
        if not may_help or getattr(self.model, "drop_collinear", True):
            return ""
        return f" {setting('drop_collinear', True)} leaves out controls that others span."

    def _by_row(self, quantity: Quantity, rows: Rows) -> pd.DataFrame:
        if rows == "all":
            return self._predicted(self.panel, quantity)
        columns = self.model.input_names() if quantity == "elasticities" else ["productivity"]
        return self._selection.spread(self._per_row(quantity), columns)

    def _per_row(self, quantity: Quantity) -> Floats:
        solution = np.asarray(self._inference.estimate.solution)
        values = by_row(self.model, quantity, self._selection.sample, solution)
        return shifted(self.model, quantity, self._selection.sample, values, self._shift)

    def _check_other(self, panel: Panel) -> None:
        """The technology's variables in a panel that the fit has not seen."""
        variables = [name for names in roles_of_technology(self.model).values() for name in names]
        refuse_bad_values(panel, variables)
        for doubt in doubts_for(self.model, panel, variables):
            warn_caller(doubt, DataWarning)

    def _predicted(self, panel: Panel, *quantities: Quantity) -> pd.DataFrame:
        if panel is not self.panel:
            self._check_other(panel)
        sample = self._selection.sample
        solution = np.asarray(self._inference.estimate.solution)
        tables = [
            predicted(self.model, each, sample, solution, self._shift, panel) for each in quantities
        ]
        table = pd.concat(tables, axis=1)
        if "productivity" in quantities:
            unknown = self._of_new_levels(panel, np.arange(len(panel._rows)))
            table.iloc[panel._rows[unknown], -1] = np.nan
        return table

    def _of_new_levels(self, panel: Panel, places: Indices) -> Flags:
        """Which of those sorted rows have no productivity, as the fit has not seen their level."""
        variables = [name for names in roles_of_technology(self.model).values() for name in names]
        unknown = np.zeros(len(places), bool)
        for name, rows in new_levels(variables, self._selection, panel, places).items():
            message = (
                f"{rows.sum():,} rows have a value of {name!r} that no row of the fit has, and "
                f"so no productivity: {panel._places(rows)}."
            )
            warn_caller(message, DataWarning)
            unknown |= rows[places]
        return unknown

    def _later_losses(self) -> Sequence[tuple[str, int]]:
        return self.model.later_losses(self._selection.sample)

    def _own_tests(self) -> "dict[str, pd.Series[float]]":
        """Those that a method's own kind of fit works out on the host."""
        return {}

    def _extra_tables(self) -> dict[str, pd.DataFrame]:
        """What a method's own kind of fit adds to the summary, by title."""
        return {}

    def _remarks(self) -> list[Remark]:
        return remarks_on(self)
