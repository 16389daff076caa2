"""The results of a Monte Carlo study."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxprod.data.files.encoding import Record
from jaxprod.data.panels.panel import Floats
from jaxprod.errors import OptionError
from jaxprod.numerics.status import USABLE, Status
from jaxprod.options import check_level
from jaxprod.replicate.schedule import Finished
from jaxprod.results import html
from jaxprod.results.inference import is_rounding

FIT_FIELDS = ("estimate", "std_error", "status")
WARP_FIELDS = ("boot_draw",)
BOOTSTRAP_FIELDS = ("boot_std_error", "boot_lower", "boot_upper", "boot_failed")


def fields_for(bootstrap: int | str | None, warnings: bool) -> tuple[str, ...]:
    """What a replication records of each parameter."""
    names: tuple[str, ...] = FIT_FIELDS
    if bootstrap is not None:
        names += WARP_FIELDS if bootstrap == "warp" else BOOTSTRAP_FIELDS
    return (*names, "warned", "false_root") if warnings else names


class Study:
    """The result of `monte_carlo`.

    Attributes:
        finished: The replications done, over all points of the grid.
        requested: The replications asked for, likewise.
    """

    def __init__(self, context: Record, parts: Sequence[Finished], count: int) -> None:
        self._context = context
        self._parts = parts
        self.finished = sum(len(part.numbers) for part in parts)
        self.requested = count * len(parts)

    def __repr__(self) -> str:
        return f"<Study: {self.finished:,} of {self.requested:,} replications>"

    def _repr_html_(self) -> str:
        table = html.table(self.summary()) if self.finished else ""
        return html.block(html.paragraph(repr(self).strip("<>")), table)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each grid point, replication, estimator and parameter."""
        draws = self._by_replication("parameter", self._context["rows"], self._fields)
        labels = {status.value: status.label for status in Status}
        if "warned" in draws:
            draws["warned"] = draws["warned"].astype(bool)
        return draws.assign(status=draws["status"].map(labels))

    def summary(self) -> pd.DataFrame:
        """A row for each grid point, estimator and parameter. `x_mc` is the Monte Carlo error of x.

        Failed replications are left out of every figure but `failures`, their share, and `warned`.
        """
        rows = []
        for point, part in zip(self._context["points"], self._parts, strict=True):
            fields = self._fields(point, part)
            dfs = self._students(point)[0]
            for column, (estimator, parameter) in enumerate(self._context["rows"]):
                own = {name: values[:, column] for name, values in fields.items()}
                truth = point["truth"].get(parameter, np.nan)
                figures = _figures(own, truth, self._context["level"], dfs[column])
                keys = point["values"] | {"estimator": estimator, "parameter": parameter}
                rows.append(keys | figures)
        return pd.DataFrame(rows).set_index(list(keys))

    @property
    def pvalues(self) -> pd.DataFrame:
        """A row for each grid point, replication, estimator and test. NaN where it has no value."""
        if "tests" not in self._context:
            raise OptionError("This study was stored without tests. Run it again in a new folder.")
        return self._by_replication(
            "test",
            self._context["tests"],
            lambda _, part: {"pvalue": part.results.values[:, self._width :]},
        )

    def rejections(self, size: float | None = None) -> pd.DataFrame:
        """For each grid point, estimator and test, the `rate` at which it rejects, and `rate_mc`.

        The nominal `size` is by default 1 less the study's `level`. `replications` counts those in
        which the test has a value; the others are left out.
        """
        size = 1 - self._context["level"] if size is None else size
        check_level(size)
        rows = self.pvalues
        keys = [rows[name] for name in rows.columns.drop(["replication", "pvalue"])]
        rejects = (1.0 * (rows["pvalue"] < size)).where(rows["pvalue"].notna())
        table = rejects.groupby(keys, sort=False, dropna=False).agg(["count", "mean", "sem"])
        return table.set_axis(["replications", "rate", "rate_mc"], axis=1)

    def _by_replication(
        self,
        subject: str,
        rows: Sequence[Sequence[str]],
        columns: Callable[[Record, Finished], dict[str, Floats]],
    ) -> pd.DataFrame:
        """Each of the `rows` names an estimator and a `subject`, and comes once a replication."""
        estimators, subjects = np.array(rows, dtype=object).reshape(-1, 2).T
        frames = []
        for point, part in zip(self._context["points"], self._parts, strict=True):
            keys = {
                "replication": np.repeat(part.numbers, len(subjects)),
                "estimator": np.tile(estimators, len(part.numbers)),
                subject: np.tile(subjects, len(part.numbers)),
            }
            values = {name: each.ravel() for name, each in columns(point, part).items()}
            frames.append(pd.DataFrame(point["values"] | keys | values))
        return pd.concat(frames, ignore_index=True)

    @property
    def _test_names(self) -> list[str]:
        return list(dict.fromkeys(name for _, name in self._context.get("tests", ())))

    @property
    def _width(self) -> int:
        """Of a replication's row, before the p-values."""
        return len(self._context["fields"]) * len(self._context["rows"])

    def _students(self, point: Record) -> Floats:
        """2 x parameters: the degrees of freedom, and the factor on the variance."""
        students = point.get("students") or [None] * len(self._context["rows"])
        return np.array([each or (np.inf, 1) for each in students], np.float64).T

    def _fields(self, point: Record, part: Finished) -> dict[str, Floats]:
        names = self._context["fields"]
        values = part.results.values[:, : self._width].reshape(
            len(part.numbers), len(names), len(self._context["rows"])
        )
        fields = dict(zip(names, values.swapaxes(0, 1), strict=True))
        errors = fields["std_error"] * np.sqrt(self._students(point)[1])
        fields["std_error"] = np.where(is_rounding(errors, fields["estimate"]), np.nan, errors)
        return fields


def with_truth(summary: pd.DataFrame) -> list[str]:
    """The parameters of a study's summary whose true values are known."""
    return list(summary["truth"].dropna().index.unique("parameter"))


def _figures(fields: dict[str, Floats], truth: float, level: float, df: float) -> dict[str, float]:
    usable = np.isin(fields["status"], USABLE)
    own = pd.DataFrame(fields)[usable]
    estimate = own["estimate"]
    error = own["estimate"] - truth
    sd = float(estimate.std())
    squares = _mean(error**2)
    centred = _mean((estimate - estimate.mean()) ** 2)
    rmse = np.sqrt(squares[0])
    # An estimate without a standard error has no interval, which counts as a miss, unless the
    # method never gives one.
    covered = (error.abs() <= stdtrit(df, (1 + level) / 2) * own["std_error"]).where(error.notna())
    coverage = _mean(covered) if own["std_error"].notna().any() else (np.nan, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs = {
            "bias": _mean(error),
            "sd": (sd, np.divide(centred[1], 2 * sd)),
            "rmse": (rmse, np.divide(squares[1], 2 * rmse)),
            "coverage": coverage,
            "size": (1 - coverage[0], coverage[1]),
        }
    if "boot_lower" in own:
        inside = (own["boot_lower"] <= truth) & (truth <= own["boot_upper"])
        pairs["boot_coverage"] = _mean(inside.where(error.notna()))
    if "boot_draw" in own:
        lower, upper = (own["boot_draw"] - estimate).quantile([(1 - level) / 2, (1 + level) / 2])
        share, spread = _mean(((lower <= -error) & (-error <= upper)).where(error.notna()))
        # The pooled quantiles are as noisy as the share that they enclose.
        pairs["boot_coverage"] = share, np.sqrt(2) * spread
    pairs["failures"] = _mean(pd.Series(~usable))
    pairs["no_root"] = _mean(pd.Series(fields["status"] == Status.NO_ROOT))
    if "warned" in fields:
        pairs["warned"] = _mean(pd.Series(fields["warned"]))
    if "false_root" in fields:
        pairs["false_roots"] = _mean(own["false_root"])

    figures = {"replications": len(usable), "truth": truth, "mean": float(estimate.mean())}
    for name, (value, mc_error) in pairs.items():
        figures |= {name: value, f"{name}_mc": mc_error}
    return figures


def _mean(values: "pd.Series[Any]") -> tuple[float, float]:
    """The mean of the values, and its standard error."""
    numbers = values.astype(float)
    return float(numbers.mean()), float(numbers.std() / np.sqrt(max(numbers.count(), 1)))
