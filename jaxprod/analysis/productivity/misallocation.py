"""Hsieh and Klenow (2009): what equal marginal products within each sector would add to output.

With value added R, capital share a, and inputs X = K**a x wage bill**(1 - a):

    TFPR = R / X        TFPQ = R**(s / (s - 1)) / X, where s is the elasticity of substitution

A sector's efficient TFP is the CES mean of TFPQ. Its actual TFP scales each firm's TFPQ by the
TFPR of the sector's totals over the firm's own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.releasing import Behind
from jaxprod.analysis.sources.row_values import DataValues, Wanted
from jaxprod.analysis.sources.source import By, Result, Source
from jaxprod.analysis.sources.trimming import Tails
from jaxprod.data.checks.amounts import measured, warn_unless_level
from jaxprod.data.checks.doubts import refuse_bad_values
from jaxprod.data.panels.panel import Flags, Floats, Panel
from jaxprod.data.panels.row_groups import Groups
from jaxprod.data.samples.survey import Survey
from jaxprod.errors import DataError, DataWarning, JaxprodWarning, OptionError, warn_caller
from jaxprod.numerics.arrays import namespace, totals
from jaxprod.options import check_number

_WEDGES = ("tfpr", "tfpq", "capital_wedge", "output_wedge")
_CAUTION = (
    "Errors of measurement, adjustment costs and differences in technology all look like wedges, "
    "and inflate the gain."
)
# Hsieh and Klenow's largest is 1.28.
_LARGEST_GAIN = 10


def misallocation(
    data: Panel | Result,
    *,
    value_added: str,
    capital: str,
    wage_bill: str,
    capital_share: float | str | None = None,
    sigma: float = 3,
    trim: float | None = None,
    by: By = None,
    inputs: Sequence[str] | None = None,
    sampling_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = None,
    cluster: str | None = None,
) -> Any:
    """A row a period: the `gain` in output from equal TFPR, and the `sd` of each log wedge.

    A gain of 0.5 is 50%. Errors of measurement inflate it. Sectors have these rows each, and `all`
    is the economy, in which a sector's weight is its share of value added.

    Args:
        data: A panel; or a fit, grouped or not, or its bootstrap, which gives a `Bootstrap`.
        value_added: Nominal and in levels.
        capital: The stock, likewise.
        wage_bill: Likewise.
        capital_share: A number or a variable; by default, each sector's mean in the fit.
        sigma: The elasticity of substitution between a sector's products.
        trim: The share to leave out at each end of TFPR and of TFPQ, relative to their sectors.
        by: The columns of the sectors; by default, a grouped fit's.
        inputs: For shares from a fit, capital and then labour; by default its state and free ones.
        sampling_weights: For a panel. A fit has its own.
        draws: For a panel, so many bootstrap draws, with any `seed` and `cluster`.
    """
    given = _Given(value_added, capital, wage_bill, capital_share, inputs)
    own = _Allocation(data, given, sigma, by, Survey(cluster, sampling_weights), draws, seed)
    source, rows = own.source, own.rows
    tails = Tails(source, rows, trim, None)
    grouped = source.groups is not None

    def trimmed(weights: Floats, share: Floats) -> Flags:
        if not tails.share:
            return np.zeros(len(weights), bool)
        found = own.relative(weights, share)
        return tails(weights, found.tfpr).affected | tails(weights, found.tfpq).affected

    def statistic(weights: Floats, *elasticities: Floats) -> Floats:
        xp, share = namespace(weights), own.capital_share(weights, elasticities)
        affected = trimmed(weights, share)
        sectors = own.sectors(weights * ~affected)
        found = own.relative(sectors.weights, share)
        # Relative TFPQ has a CES mean of 1, so this is efficient over actual TFP.
        loss = -xp.log(sectors.mean(xp.exp((own.sigma - 1) * (found.tfpq - found.tfpr)))) / (
            own.sigma - 1
        )
        variances = [sectors.variance(each) for each in (*found, *own.wedges(share))]
        counts = totals(sectors.number, 1.0 * affected, sectors.count)
        table = xp.column_stack([loss, *variances, counts]).reshape(source.group_count, -1, 6)
        if grouped:
            by_period = (
                each.reshape(table.shape[:2])
                for each in (sectors.sum(own.value_added), sectors.sum())
            )
            table = xp.vstack([table, _economy(table, *by_period)[None]])
        errors = own.errors_of_loss(sectors, found, share, table[..., 0])
        gain, spreads = xp.expm1(table[..., 0]), xp.sqrt(table[..., 1:5])
        return xp.dstack([gain, spreads, table[..., 5 : len(columns)], errors])

    columns = ["gain", *(f"sd_{name}" for name in _WEDGES), *(["affected"] if tails.share else [])]
    affected = trimmed(source.weights(rows), own.fitted_share)
    behind = Behind("misallocation", own.value_added, affected)
    periods = own.periods.tolist()
    result = source.tabulate(
        own.quantities, rows, statistic, periods, columns, behind, _studentised
    )
    gains = result.params.xs("gain", level=-1) if source.has_draws else result["gain"]
    if (absurd := gains > _LARGEST_GAIN).any():
        message = (
            f"{absurd.sum():,} of {len(gains):,} gains are above {_LARGEST_GAIN:.0%}. A few rows "
            "with errors can do that: check the amounts, or trim the tails with trim=0.01."
        )
        warn_caller(message, DataWarning)
    if source.has_draws:
        result._cautions += (_CAUTION,)
    else:
        result.attrs["note"] = _CAUTION
    return tails.counted(result, affected)


def wedges(
    data: Panel | Result,
    *,
    value_added: str,
    capital: str,
    wage_bill: str,
    capital_share: float | str | None = None,
    sigma: float = 3,
    rental_rate: float = 0.1,
    by: By = None,
    inputs: Sequence[str] | None = None,
    sampling_weights: str | None = None,
) -> pd.DataFrame:
    """Each row's log `tfpr`, `tfpq`, `capital_wedge` and `output_wedge`, indexed like the rows.

    The first two are relative to the row's sector and period. The wedges are the logs of 1 plus the
    tax on capital at that `rental_rate`, and of 1 less the tax on output. See `misallocation`.
    """
    given = _Given(value_added, capital, wage_bill, capital_share, inputs)
    own = _Allocation(data, given, sigma, by, Survey(None, sampling_weights), None, None)
    of_capital, of_output = own.wedges(own.fitted_share)
    of_capital = of_capital - np.log(check_number("rental_rate", rental_rate, 1e-9))
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = own.relative(own.source.weights(own.rows), own.fitted_share)
    table = np.full((len(_WEDGES), len(own.rows)), np.nan)
    table[:, own.rows] = *relative, of_capital, of_output
    return pd.concat(map(own.source.panel._series, table, _WEDGES), axis=1)


class _Given(NamedTuple):
    value_added: str
    capital: str
    wage_bill: str
    capital_share: float | str | None
    inputs: Sequence[str] | None


class _Relative(NamedTuple):
    """Each row's log TFPR and log TFPQ, less those of its sector."""

    tfpr: Floats
    tfpq: Floats


class _Allocation:
    """The rows that have all three amounts, and their sectors in each period."""

    def __init__(
        self,
        data: Panel | Result,
        given: _Given,
        sigma: float,
        by: By,
        survey: Survey,
        draws: int | None,
        seed: int | None,
    ) -> None:
        self.sigma = check_number("sigma", sigma, 1.001)
        self.source = source = _source(data, by, survey, draws, seed)
        panel = source.panel
        share = given.capital_share
        if share is None and not source.inputs:
            raise OptionError("Give capital_share, such as 1 / 3, or a fit to take it from.")
        self.quantities: list[Wanted] = ["elasticities"] if share is None else []
        self._columns = _capital_and_labour(source, given.inputs) if share is None else []
        refuse_bad_values(panel, given[:1], "amount")
        refuse_bad_values(panel, given[1:3], "cost")
        needed = {name: panel._evaluate(name).values for name in given[:3]}
        if isinstance(share, str):
            self._given = needed[share] = measured(panel, share)
        elif share is not None:
            self._given = np.full(len(panel._rows), check_number("capital_share", share))
        covered = (
            source.values("elasticities")[:, 0]
            if source.inputs
            else np.where(survey.row_weights(panel) > 0, 0, np.nan)
        )
        self.rows = source.rows_with(covered, needed)
        if (
            lacking := self.rows & (np.min([needed[name] for name in given[:3]], axis=0) <= 0)
        ).any():
            if lacking.sum() > self.rows.sum() / 2:
                names = [repr(n) for n in given[:3] if (needed[n][lacking] <= 0).any()]
                raise DataError(
                    f"Most rows have no positive {' or '.join(names)}. Value added, capital and "
                    "the wage bill must be levels, not logs: for a logarithm x, write 'exp(x)', "
                    "and for one with a minus sign, 'abs(x)'."
                )
            message = f"{lacking.sum():,} rows are left out as an amount is not positive"
            warn_caller(f"{message}: {panel._places(lacking)}.", JaxprodWarning)
            self.rows &= ~lacking
        for name in given[:3]:
            warn_unless_level(panel, name, source.roles.get("output", ()))
        self._amounts = np.array([needed[name][self.rows] for name in given[:3]])
        self._logs, self.value_added = np.log(self._amounts), self._amounts[0]
        self.periods, period = np.unique(panel._times()[self.rows], return_inverse=True)
        self._sector = source.group[self.rows] * len(self.periods) + period

        self.fitted_share = source.estimate(
            self.quantities, self.rows, lambda w, *e: self.capital_share(w, e)
        )
        if (odd := np.isnan(self.fitted_share)).any():
            where = np.isin(np.arange(len(self.rows)), np.flatnonzero(self.rows)[odd])
            raise DataError(
                f"The capital share must lie between 0 and 1, unlike for {panel._places(where)}. "
                "Give another capital_share, or leave those sectors out."
            )

    def sectors(self, weights: Floats) -> Groups:
        """The rows, grouped by sector and period."""
        return Groups(self._sector, self.source.group_count * len(self.periods), weights)

    def capital_share(self, weights: Floats, elasticities: Sequence[Floats]) -> Floats:
        """Each row's sector's; NaN if it is no share."""
        sectors = self.sectors(weights)
        if elasticities:
            capital, *labour = (sectors.mean(elasticities[0][:, each]) for each in self._columns)
            shares = capital / (capital + sum(labour))
        else:
            shares = sectors.mean(self._given[self.rows])
        return namespace(shares).where((shares > 0) & (shares < 1), shares, np.nan)[self._sector]

    def relative(self, weights: Floats, share: Floats) -> _Relative:
        """TFPR over that of the sector's totals, and TFPQ over the sector's CES mean."""
        xp, sectors, power = namespace(weights), self.sectors(weights), self.sigma - 1
        value_added, capital, labour = (
            logs - xp.log(sectors.sum(amounts))[self._sector]
            for logs, amounts in zip(self._logs, self._amounts, strict=True)
        )
        tfpr = value_added - share * capital - (1 - share) * labour
        tfpq = sectors.within(tfpr + value_added / power)
        return _Relative(
            tfpr, tfpq - xp.log(sectors.mean(xp.exp(power * tfpq)))[self._sector] / power
        )

    def errors_of_loss(
        self, sectors: Groups, found: _Relative, share: Floats, loss: Floats
    ) -> Floats:
        """Of the log of 1 plus the gain, from each row's influence; shaped like that `loss`."""
        xp, power, periods = namespace(loss), self.sigma - 1, len(self.periods)
        efficient = xp.exp(power * found.tfpq)
        added, capital, labour, efficient = (
            each / sectors.sum(each)[self._sector] for each in (*self._amounts, efficient)
        )
        influence = (efficient - added) / power - added + share * capital + (1 - share) * labour
        variances = sectors.sum(influence**2).reshape(-1, periods)
        if len(loss) == len(variances):
            return xp.sqrt(variances)
        economy = Groups(self._sector % periods, periods, sectors.weights)
        overall = economy.sum(self.value_added)[economy.number]
        gap = loss[:-1].ravel()[self._sector] - loss[-1][economy.number]
        whole = sectors.sum(self.value_added)[self._sector] * (influence + added * gap) / overall
        return xp.sqrt(xp.vstack([variances, economy.sum(xp.nan_to_num(whole) ** 2)]))

    def wedges(self, share: Floats) -> tuple[Floats, Floats]:
        """The logs of those on capital, at a rental rate of 1, and on output."""
        value_added, capital, labour = self._logs
        xp, markup = namespace(share), self.sigma / (self.sigma - 1)
        of_capital = xp.log(share / (1 - share)) + labour - capital
        return of_capital, xp.log(markup / (1 - share)) + labour - value_added


def _studentised(point: Floats, draws: Floats) -> Floats:
    """A gain rests on the largest firms, so its estimate is skewed, and its error moves with it.

    Both have the gain first and that error last on their last axis.
    """
    loss, drawn = np.log1p(point[..., 0]), np.log1p(draws[..., 0])
    ratios = (drawn - loss) / draws[..., -1]
    return np.dstack([np.expm1(loss - point[..., -1] * ratios), draws[..., 1:]])


def _source(
    data: Panel | Result, by: By, survey: Survey, draws: int | None, seed: int | None
) -> Source:
    if draws is None and (seed is not None or survey.cluster):
        raise OptionError("seed and cluster are for a bootstrap. Add draws.")
    if not isinstance(data, Panel):
        if draws is not None or survey.named:
            raise OptionError("A fit has its own weights and draws. Give its bootstrap instead.")
        return Source(data, by)
    values = DataValues(data, survey, np.ones(len(data._rows), bool))
    if draws is not None:
        values.draw(draws, seed, "resample", survey.cluster)
    return Source(values, by)


def _capital_and_labour(source: Source, inputs: Sequence[str] | None) -> list[int]:
    state = source.input_roles.get("state", ())
    free = source.input_roles.get("free", ())
    if inputs is None and len(state) == len(free) == 1:
        inputs = (*state, *free)
    if inputs is None or isinstance(inputs, str) or len(inputs) < 2:
        raise OptionError('Say which inputs are capital and labour, as inputs=["k", "l"].')
    return [source.column_of(name) for name in inputs]


def _economy(table: Floats, value_added: Floats, firms: Floats) -> Floats:
    """From sectors x periods x (loss, four variances, count). An empty sector has no part."""
    xp = namespace(table)
    known = xp.where(firms[..., None] > 0, table, 0)
    loss = (known[..., 0] * value_added).sum(axis=0) / value_added.sum(axis=0)
    variances = (known[..., 1:5] * firms[..., None]).sum(axis=0) / firms.sum(axis=0)[:, None]
    return xp.column_stack([loss, variances, table[..., 5].sum(axis=0)])
