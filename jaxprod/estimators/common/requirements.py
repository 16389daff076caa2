"""What models require of a sample, checked before anything is compiled."""

from collections.abc import Sequence

import numpy as np

from jaxprod.data.grammar.lists import MOST_COLUMNS
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.engine.model import Model
from jaxprod.errors import (
    DataError,
    IdentificationError,
    OptionError,
    SmallSampleError,
    listing,
    setting,
)

# The layout of a panel grows with its span.
LONGEST_SPAN = 1000
_MOST_KERNEL_ROWS = 100_000
# A solver would not notice that these are constant: it would fit, but to nothing.
_MUST_VARY = {"output": any, "size": any, "proxy": all, "shifters": any}


def require_few_periods(model: Model, sample: Sample) -> None:
    """Refuse more time effects than the limit."""
    if getattr(model, "time_effects", False) and sample.nperiods > MOST_COLUMNS:
        raise DataError(
            f"Time effects for {sample.nperiods:,} periods are beyond the limit of "
            f"{MOST_COLUMNS:,}. Use longer periods, or leave them out."
        )


def require_variation(model: Model, selection: Selection) -> None:
    """Refuse an outcome, a proxy or a shifter that is the same in every row."""
    sample = selection.sample
    roles = model.roles()
    for role_name, rule in _MUST_VARY.items():
        names = roles.get(role_name, ())
        columns = np.asarray(sample[role_name])[sample.mask].T if names else []
        constant = [not np.fmin.reduce(each) < np.fmax.reduce(each) for each in columns]
        if names and rule(constant):
            raise IdentificationError(
                f"{type(model).__name__} cannot identify its coefficients: {role_name} "
                f"{names[constant.index(True)]!r} does not vary in the usable rows. Check it."
            )


def require_firms(sample: Sample, column: str) -> None:
    """Refuse a lone firm, unless it is fitted as a time series."""
    if sample.nfirms < 2 and not sample.one_series:
        raise SmallSampleError(
            f"Only one value of {column!r} has usable rows. "
            "Errors clustered by firm need at least two firms."
        )


def require_clustered_errors(model: Model, selection: Selection) -> None:
    """Refuse a cluster or sampling weights where the model's errors cannot allow for them."""
    for name in selection.survey.named:
        if selection.sample.one_series:
            raise OptionError(f"{name} is for a panel, and this is one firm's time series.")
        if (kind := model.error_kind(selection.sample)) != "clustered":
            fix = ("robust", True) if hasattr(model, "robust") else ("covariance", "clustered")
            raise OptionError(
                f"{name} needs clustered standard errors, and this model's are {kind}. Give it "
                f"{setting(*fix)}."
            )
        source = type(model).infer.__module__
        if not source.startswith("jaxprod."):
            raise OptionError(f"{type(model).__name__} has an infer of its own, so no {name}.")


def require_consecutive(sample: Sample, purpose: str) -> int:
    """Count the usable rows that follow a usable row, and refuse a sample that has none."""
    mask, lag, linked = map(np.asarray, (sample.mask, sample.lag, sample.linked))
    pairs = int((mask[linked] & mask[lag[linked]]).sum())
    if not pairs:
        raise SmallSampleError(
            f"No firm has usable rows in two consecutive periods, which {purpose} needs."
        )
    return pairs


def require_short_span(sample: Sample, most: int = LONGEST_SPAN, advice: str = "") -> None:
    """For a method that lays out every period from the first to the last."""
    if sample.span > most:
        raise DataError(
            f"The panel spans {sample.span:,} periods, and this method's limit is {most:,}. Look "
            f"for a mistyped period, or number the periods 1, 2, 3 and so on. {advice}".strip()
        )


def require_rows(rows: int, coefficients: int, what: str, advice: str = "fewer variables") -> None:
    """Refuse to fit as many coefficients as there are rows."""
    if rows <= coefficients:
        raise SmallSampleError(
            f"There are {rows:,} {what}, too few for {coefficients:,} coefficients. "
            f"Use more data or {advice}."
        )


def require_indicators(selection: Selection, role_name: str, names: Sequence[str]) -> None:
    """Refuse columns that do not put each usable row in exactly one group."""
    columns = np.asarray(selection.sample[role_name])
    usable = selection.sample.mask
    odd = (~np.isin(columns, (0, 1)).all(axis=1) | (columns.sum(axis=1) != 1)) & usable
    if names and odd.any():
        raise DataError(
            f"Exactly one of {listing(names)} must be 1 and the others 0, unlike in "
            f"rows {selection.cite(odd)}. For the groups of a column, write i.name."
        )


def require_levels(selection: Selection, role_name: str, names: Sequence[str]) -> None:
    """Refuse negative values of an amount, which may well be its logarithm."""
    for name, values in zip(names, np.asarray(selection.sample[role_name]).T, strict=True):
        if (values < 0).any():
            raise DataError(
                f"{role_name} is negative in rows {selection.cite(values < 0)} of {name!r}. Give "
                "it in levels, not logs, with 0 for none; leave a mistaken value empty."
            )


def require_log_shares(selection: Selection, names: Sequence[str]) -> None:
    """A share is below 1 in the typical row, so its logarithm is negative."""
    values = np.asarray(selection.sample["log_share"])[np.asarray(selection.sample.mask)]
    for name, median in zip(names, np.median(values, axis=0), strict=True):
        if median < 0:
            continue
        fix = f'If it is a share, write "log({name})".'
        if parse(name, selection.panel.frame.columns).uses("log"):
            fix = "Cost and revenue must be in the same units, and their ratio not in percent."
        elif median > 1:
            fix = f'If it is a share in percent, write "log({name}/100)".'
        raise DataError(
            f"log_share must be the logarithm of cost over revenue, but the median of {name!r} is "
            f"{median:.3g}. {fix}"
        )


def require_few_enough_for_kernel(sample: Sample) -> None:
    """Refuse what would take hours."""
    if (rows := int(np.sum(sample.mask))) > _MOST_KERNEL_ROWS:
        raise DataError(
            f"The kernel's time grows with the square of the {rows:,} rows, and its limit is "
            f"{_MOST_KERNEL_ROWS:,}. Use another first_stage."
        )
