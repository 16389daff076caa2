"""Inference from the draws of a bootstrap."""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxprod.data.files.encoding import Record
from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.survey import MANY_CLUSTERS
from jaxprod.engine.drawing import Drawn
from jaxprod.errors import BootstrapWarning, ConvergenceError, OptionError, listing, warn_caller
from jaxprod.numerics.status import USABLE, Status
from jaxprod.options import check_choice, check_level
from jaxprod.results import functions, html, inference, intervals, text
from jaxprod.results.doubts import in_words
from jaxprod.results.fitted import Resampled
from jaxprod.results.release import UNCHECKED, released_parameters
from jaxprod.results.weak import can_invert, widened
from jaxprod.sealing import rules, with_safe_counts

# A standard deviation of this many interquartile ranges is twice a normal distribution's.
_HEAVY_TAILS = 1.5
_DRAWS_TO_JUDGE_TAILS = 50

INFERRED = ["lower", "upper", "pvalue"]


class Bootstrap(Resampled):
    """The result of `fit.bootstrap()`. Failed draws are NaN, and left out of inference."""

    # For each draw, if the search found several solutions: it ended nearer to another.
    _slid: NDArray[np.bool_] | None = None
    _cautions: tuple[str, ...] = ()  # further notes
    _units: Floats | float = np.inf  # how many clusters are drawn, for all figures or for each
    _reflected = False  # the default interval is the basic one
    # In place of the draws, values whose percentiles are the limits of a studentised interval.
    _studentised: Floats | None = None
    _doubts: Sequence[str] = ()
    _failed_in_cells = 0  # draws of the cells behind these figures
    _checked = False  # the disclosure mode has already suppressed what it must

    def __init__(
        self,
        params: "pd.Series[float]",
        draws: pd.DataFrame,
        status: NDArray[np.int8],
        influence: Floats,
        description: str,
    ) -> None:
        self._params = params
        self._numbers = draws.index.rename("draw")
        self._values = np.asarray(draws, np.float64)
        self._status = status
        self._influence = influence  # a row for each unit that is drawn
        self._description = description
        self._usable = np.isin(status, USABLE)
        if failed := int((~self._usable).sum()):
            message = (
                f"{failed:,} of {len(status):,} draws failed and are left out of inference. "
                "boot.status says why."
            )
            warn_caller(message, BootstrapWarning)

    @staticmethod
    def _of_figures(
        point: "pd.Series[float]", draws: pd.DataFrame, description: str
    ) -> "Bootstrap":
        """Of figures that some draws leave undefined. Each uses the draws that it has."""
        status, unknown = np.zeros(len(draws), np.int8), np.full((1, len(point)), np.nan)
        return Bootstrap(point, draws.where(draws.abs() < np.inf), status, unknown, description)

    def _repr_html_(self) -> str:
        table = html.table(self.tidy()) if self._usable.sum() > 1 else ""
        title = f"{self._title}\n95% {self._name_of(None)} intervals"
        return html.block(
            html.paragraph(title), table, self._beside_the_table()[1], html.bullets(self.notes)
        )

    @property
    def params(self) -> "pd.Series[float]":
        """The full sample's estimates."""
        return self._params.copy()

    @property
    def draws(self) -> pd.DataFrame:
        """A row a draw, a column a parameter."""
        return pd.DataFrame(self._values, self._numbers, self._params.index, copy=True)

    @property
    def status(self) -> "pd.Series[str]":
        """How each draw ended. "converged", "no_root" and "at_bound" draws are used."""
        labels = np.array([status.label for status in Status])
        return pd.Series(labels[self._status], self._numbers, name="status")

    @property
    def slid(self) -> "pd.Series[bool]":
        """Whether a draw is, in its elasticities, nearer to another of `fit.solutions`."""
        slid = np.zeros(len(self._status), bool) if self._slid is None else self._slid
        return pd.Series(slid, self._numbers, name="slid", copy=True)

    @property
    def doubts(self) -> list[str]:
        """Those of the fit behind these figures; empty if it has none."""
        return list(self._doubts)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return pd.DataFrame(self._sample(), columns=self._params.index).cov()

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The standard deviation of the draws; NaN if they do not vary."""
        errors = pd.DataFrame(self._sample(), columns=self._params.index).std()
        return errors.mask(inference.is_rounding(errors, self._params)).rename("std_error")

    @property
    def notes(self) -> list[str]:
        """How the draws ended, and any caution, as the summary prints it."""
        counts = np.bincount(self._status, minlength=len(Status))
        failed = f"{self._failed:,} failed{' in some cell' * bool(self._failed_in_cells)}"
        notes = [f"{self._usable.sum():,} draws are used and {failed}."]
        notes += in_words(self._doubts)
        if self._is_widened:
            notes.append(
                "Identification is weak, so the default intervals are widened to the fit's robust "
                "ones, and have no p-value."
            )
        for status in Status:
            if counts[status] and status is not Status.CONVERGED:
                fate = "left out" if status.failed else "used"
                notes.append(f"{counts[status]:,} {status.label} ({fate}): {status.message}.")
        if slid := int(self.slid.sum()):
            notes.append(
                f"{slid:,} slid (used): they ended nearer to another solution than to the "
                "estimate. If they are many, these intervals mix solutions. See boot.slid."
            )
        if partial := len(self._partly_defined()):
            notes.append(
                f"{partial:,} figures are undefined in some draws, as when none of a group's firms "
                "is drawn. Their errors and intervals use the other draws."
            )
        if self._usable.sum() > 1 and (fixed := self._unmoved()):
            notes.append(f"{fixed:,} figures are the same in every draw, and so have no interval.")
        notes += map(with_safe_counts, self._cautions)
        if heavy := self._heavy_tailed():
            notes.append(
                f"The draws of {listing(heavy)} have heavy tails: a few remote ones drive the "
                "standard error, which will change with the seed. Report percentile intervals."
            )
        return notes

    def tidy(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """`Fit.tidy`, with the bootstrap's errors and intervals, and the p-values of those."""
        check_level(level)
        check_choice("method", method, intervals.METHODS)
        found = pd.DataFrame(self._inferred(level, method), self._params.index, INFERRED)
        lacking = found["lower"].isna() & self.std_errors.notna()
        if undefined := found.index[lacking & self._released].tolist():
            message = (
                f"The {method} interval of {listing(undefined)} is undefined: the draws lie to "
                "one side of the estimate, or it does not respond to the data. Use percentile."
            )
            warn_caller(message, BootstrapWarning)
        table = inference.coefficient_table(self._params, self.std_errors, found)
        if method is None and self._origin is not None and self._is_widened:
            table = widened(table, self._origin[0]._robust_ends(level)[1])
        return table[self._released]

    @property
    def _failed(self) -> int:
        """Its own draws that did, and those of any cells behind it."""
        return int((~self._usable).sum()) + self._failed_in_cells

    @property
    def _is_widened(self) -> bool:
        """Draws stay near the solution that they follow, however many others fit as well."""
        fit = self._origin and self._origin[0]
        return bool(fit and rules() is None and can_invert(fit.model) and fit._is_plainly_weak)

    def _inferred(self, level: float, method: str | None) -> Floats:
        """For each figure, the columns `INFERRED`. Each uses the draws that it has."""
        estimate = np.asarray(self._params, np.float64)
        draws = self._sample()
        if method is None and self._studentised is not None:
            draws = self._studentised[self._usable]
        elif method is None and self._reflected:
            draws = 2 * estimate - draws
        units = np.broadcast_to(self._units, len(estimate))
        found = np.full((len(estimate), len(INFERRED)), np.nan)
        varies, known = self.std_errors.notna().to_numpy(), ~np.isnan(draws)
        whole = varies & known.all(axis=0)
        for own in (np.flatnonzero(whole), *np.flatnonzero(varies & ~whole)[:, None]):
            given = estimate[own], draws[:, own][known[:, own].all(axis=1)], self._influence[:, own]
            if len(given[1]) > 1:
                found[own] = intervals.Drawn(*given, units[own]).inferred(method, level).T
        return found

    def apply(self, function: functions.ParameterFunction) -> "Bootstrap":
        """The bootstrap of a function of `params` that returns a number, a list or a dict."""
        params = functions.evaluate(function, self._params)
        values = np.full((len(self._values), len(params)), np.nan)
        with np.errstate(all="ignore"):  # such draws get a status below
            values[self._usable] = functions.evaluate_rows(
                function, self._sample(), self._params.index
            )
            scale = np.linalg.norm(self._influence, axis=0)
            influence = self._influence @ functions.jacobian(function, self._params, scale).T
        undefined = self._usable & ~np.isfinite(values).all(axis=1)
        values[undefined] = np.nan
        status = np.where(undefined, np.int8(Status.NOT_FINITE), self._status)
        draws = pd.DataFrame(values, self._numbers)
        applied = Bootstrap(params, draws, status, influence, self._description)
        applied._checked = rules() is not None and bool(self._released.all())
        applied._slid = self.slid.to_numpy() & ~undefined
        applied._cautions, applied._doubts = self._cautions, self._doubts
        applied._failed_in_cells = self._failed_in_cells
        applied._reflected = self._reflected
        applied._units = float(np.min(self._units))
        return applied

    def wald_test(self, function: functions.ParameterFunction) -> "pd.Series[float]":
        """Test that all results of a function of `params` are zero: statistic, df and pvalue.

        It takes their covariance from the draws.
        """
        tested = self.apply(function)
        if not tested._released.all():
            raise OptionError(UNCHECKED)
        draws = tested._sample()
        # Both the clusters and the draws limit how well that covariance is known.
        units = min(np.min(self._units), len(draws))
        df = units - 1 if units < MANY_CLUSTERS else np.inf
        cov = np.atleast_2d(np.cov(draws, rowvar=False))
        return inference.clustered_wald_test(np.asarray(tested.params, np.float64), cov, df)

    def summary(self, level: float = 0.95, method: str | None = None) -> text.Summary:
        """Standard errors, intervals and the count of each status, as text."""
        table = self.tidy(level, method)
        return text.summary(
            f"{self._title}\n{100 * level:g}% {self._name_of(method)} intervals",
            "" if table.empty else text.table(table),
            self._beside_the_table()[0],
            text.paragraphs(self.notes),
        )

    def _beside_the_table(self) -> tuple[str, str]:
        """What a kind of figure adds to the summary, as text and as HTML."""
        return "", ""

    def _name_of(self, method: str | None) -> str:
        if method is None and self._studentised is not None:
            return "studentised"
        usual = "basic" if self._reflected else "percentile"
        return method or (f"expanded {usual}" if np.min(self._units) < MANY_CLUSTERS else usual)

    @property
    def _title(self) -> str:
        return with_safe_counts(f"Bootstrap: {len(self._status):,} draws, {self._description}")

    @property
    def _released(self) -> NDArray[np.bool_]:
        """Which figures any disclosure mode lets out."""
        if (active := rules()) is None or self._checked:
            return np.ones(len(self._params), bool)
        if self._origin is None:
            raise OptionError(UNCHECKED)
        return self._params.index.isin(released_parameters(self._origin[0], active))

    def _released_as(self, params: "pd.Series[float]", listed: NDArray[np.bool_]) -> "Bootstrap":
        """The `listed` figures, as the disclosure mode shows them."""
        other = self._only(params, listed)
        other._checked = True
        return other

    def _only(self, params: "pd.Series[float]", listed: NDArray[np.bool_]) -> "Bootstrap":
        """The `listed` figures, which now have these estimates. A blank one has no draws."""
        other = copy.copy(self)
        other._params, other._influence = params, self._influence[:, listed]
        other._values = np.where(params.isna(), np.nan, self._values[:, listed])
        other._units = np.broadcast_to(self._units, len(listed))[listed]
        if self._studentised is not None:
            other._studentised = self._studentised[:, listed]
        return other

    def _partly_defined(self) -> list[int]:
        """The columns that some usable draws lack, and at least two have."""
        known = (~np.isnan(self._values[self._usable])).sum(axis=0)
        return np.flatnonzero((known > 1) & (known < self._usable.sum())).tolist()

    def _unmoved(self) -> int:
        known = (~np.isnan(self._sample())).sum(axis=0) > 1
        return int((known & self.std_errors.isna()).sum())

    def _heavy_tailed(self) -> list[str]:
        if self._usable.sum() < _DRAWS_TO_JUDGE_TAILS:
            return []
        lower, upper = np.quantile(self._sample(), [0.25, 0.75], axis=0)
        heavy = self.std_errors > _HEAVY_TAILS * (upper - lower)
        return [repr(name) for name in heavy.index[heavy & self._released]]

    def _sample(self) -> Floats:
        if self._usable.sum() < 2:
            raise ConvergenceError(f"Inference needs two usable draws. {' '.join(self.notes)}")
        return self._values[self._usable]


def bootstrap_of(drawn: Drawn) -> Bootstrap:
    """Present draws that were just made, or read from a store."""
    context = drawn.context
    finished = drawn.finished
    estimates = np.asarray(context["params"], np.float64)
    params = pd.Series(estimates, index=context["names"], name="estimate", copy=True)
    values, status = finished.results
    draws = pd.DataFrame(values.reshape(-1, len(params)), finished.numbers, params.index)
    description = context["description"]
    if len(draws) < drawn.requested:
        description += f"; unfinished, of {drawn.requested:,} requested"
    boot = Bootstrap(params, draws, status, np.asarray(context["influence"]), description)
    boot._reflected = context.get("reflected", False)
    boot._doubts = context.get("doubts", ())
    boot._units = context.get("units") or np.inf
    if solutions := context.get("solutions"):
        boot._slid = _slid(draws.to_numpy()[:, solutions["places"]], solutions)
    return boot


def _slid(draws: Floats, solutions: Record) -> NDArray[np.bool_]:
    points = np.asarray(solutions["points"])
    own = np.linalg.norm(draws - points[solutions["followed"]], axis=1)
    slid = np.zeros(len(draws), bool)
    for point in points:
        slid |= np.linalg.norm(draws - point, axis=1) < own
    return slid
