"""De Loecker, Goldberg, Khandelwal and Pavcnik (2016): markups where firms make several things."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.replayed import Pieces, pieces_of
from jaxprod.analysis.sources.row_values import Fitted, fit_of
from jaxprod.analysis.sources.source import Source
from jaxprod.data.checks.amounts import amount, measured
from jaxprod.data.panels.grouping import as_tuple
from jaxprod.data.panels.panel import Floats, Indices, Panel, require_panel
from jaxprod.engine.model import Quantity
from jaxprod.engine.prediction import Joined
from jaxprod.errors import DataError, DataWarning, OptionError, warn_caller
from jaxprod.estimators.proxy.acf import ACF
from jaxprod.options import check_choice
from jaxprod.replicate.threads import side_by_side
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import refuse_in_mode
from jaxprod.results.supplies import Supply

# Productivity lies within this range above that of a firm's best product with all of its inputs.
_REACH, _HALVINGS, _SOLVED = 64.0, 60, 1e-9
_COLUMNS = ("share", "productivity", "elasticity", "markup", "marginal_cost")
_QUANTITIES: tuple[Quantity, ...] = ("productivity", "elasticities")
_DRAWS_AT_ONCE = 16


class _Implied(NamedTuple):
    """By one fit or draw, for the products that it serves, if each had all of its firm's inputs."""

    productivity: Floats
    elasticities: Floats
    params: Floats


def product_markups(
    fit: Fitted,
    products: Panel,
    *,
    firm: str,
    input: str,
    expenditure: str,
    revenue: str,
    column: str | None = None,
) -> Any:
    """Each product's `share` of its firm's inputs, `elasticity`, `markup` and `marginal_cost`.

    The shares are those at which all of a firm's products have the same log `productivity`.

    Args:
        fit: Of ACF, on firms that make one product, with quantities as output. If it is by
            industry, each product has the technology of its own. Its bootstrap gives a
            `Bootstrap` of one column, for the rows that have it.
        products: A panel whose "firms" are the products of firms. Its columns are named as for the
            fit: output and any controls are the product's, and inputs are the whole firm's.
        firm: The column that says whose product it is.
        input: An input that firms choose freely.
        expenditure: What the whole firm spends on it, nominal and in levels.
        revenue: The product's, likewise.
        column: The only one to give. By default a fit gives all, and a bootstrap the markup.
    """
    require_panel(products, "product_markups")
    refuse_in_mode("A table of products")
    check_choice("column", column, (None, *_COLUMNS))
    source = Source(fit, rows="sample")
    own = fit_of(fit) if isinstance(fit, Fitted) else None
    model = own._outcomes.lead if isinstance(own, GroupedFit) else getattr(own, "model", None)
    if not isinstance(model, ACF) or callable(model.technology):
        raise OptionError("product_markups needs a fit of ACF, with a Cobb-Douglas or a translog.")
    place = source.column_of(input)

    owner = products._codes(firm)
    if (owner < 0).any():
        raise DataError(f"{firm!r} is missing for {products._places(owner < 0)}. Fill it in.")
    group = np.unique(np.column_stack([owner, products._times()]), return_inverse=True, axis=0)[1]
    spent, sales = (
        amount(products, "expenditure", expenditure),
        amount(products, "revenue", revenue),
    )
    shared = {name: measured(products, name) for name in model.input_names()}
    for name, values in (shared | {expenditure: spent}).items():
        _require_the_firms(products, name, values, group)
    supplies, quantity = _supplies(own, products), np.exp(measured(products, model.output))

    def columns(implied: Sequence[_Implied]) -> dict[str, Floats]:
        table = np.full((len(group), 5), np.nan)
        for supply, each in zip(supplies, implied, strict=True):
            table[supply.places] = _technology(supply.fit, each, place)
        alone, scale, bend, elasticity, slope = table.T
        log_share, productivity = _allocation(alone, scale, bend, group)
        share, elasticity = np.exp(log_share), elasticity + slope * log_share
        cost = share * spent / elasticity  # of the last unit, times the units
        found = share, productivity, elasticity, sales / cost, cost / quantity
        return dict(zip(_COLUMNS, found, strict=True))

    found = columns([_estimated(each) for each in supplies])
    if (lacking := np.isnan(found["share"])).any():
        message = (
            f"{lacking.sum():,} rows have no share: {products._places(lacking)}. One of that "
            "firm's products lacks a variable or a fit, or no split of its inputs would do."
        )
        warn_caller(message, DataWarning)
    if not isinstance(fit, Bootstrap | GroupedBootstrap):
        table = pd.concat([products._series(each, name) for name, each in found.items()], axis=1)
        return source.marked(table) if column is None else source.marked(table[column])

    name = column or "markup"
    rows = np.flatnonzero(~np.isnan(found[name]))
    source.require_room(len(rows))
    draws = np.full((source.draw_count, len(rows)), np.nan)
    for numbers, batch in _draws(fit, supplies):
        draws[numbers] = [each[name][rows] for each in side_by_side(columns, batch, len(group))]
    point = pd.Series(
        found[name][rows], products.frame.index[products._rows[rows]], name="estimate"
    )
    return source.presented(point, draws, many=True)


def _require_the_firms(products: Panel, name: str, values: Floats, group: Indices) -> None:
    first = pd.Series(values).groupby(group).transform("first").to_numpy()
    if (differs := abs(values - first) > 1e-6 * (1 + abs(first))).any():
        raise DataError(
            f"{name!r} must be the whole firm's, and so the same for all its products, unlike for "
            f"{products._places(differs)}."
        )


def _supplies(fit: Fit | GroupedFit, products: Panel) -> list[Supply]:
    """Each fit, with the products that have its technology."""
    served: dict[int, tuple[Fit, Indices]] = {}
    if isinstance(fit, Fit):
        served[0] = fit, np.arange(len(products._rows))
    elif (grouping := fit._cells.grouping).window or grouping.ladder:
        raise OptionError("product_markups takes a fit by groups, with no window or ladder.")
    else:
        codes, levels = map(list, zip(*map(products._category, grouping.by), strict=True))
        cells = pd.MultiIndex(levels, codes)
        for key, number in zip(fit.params.index, fit._outcomes.supplier, strict=True):
            if number >= 0:
                served[number] = fit[key], np.flatnonzero(cells.isin([as_tuple(key)]))
    supplies, none = list[Supply](), np.arange(0)
    for number, (own, places) in served.items():
        if not supplies:
            own._check_other(products)
        bare = Supply(number, own, Joined.alone(own._selection.sample), none, none)
        supplies.append(bare.with_rows(products, places, lambda n: products._evaluate(n).values))
    return [each for each in supplies if len(each.places)]


def _estimated(supply: Supply) -> _Implied:
    params = np.asarray(supply.fit.params, np.float64)
    return _Implied(supply.values("productivity"), supply.values("elasticities"), params)


def _draws(
    boot: Bootstrap | GroupedBootstrap, supplies: Sequence[Supply]
) -> Iterator[tuple[Indices, list[list[_Implied]]]]:
    """The usable ones in batches: their places, and what each fit implies in each."""
    every = np.arange(len(boot._numbers))
    usable = every[boot._usable] if isinstance(boot, Bootstrap) else every
    ways = [pieces_of(boot, each, _QUANTITIES, _DRAWS_AT_ONCE) for each in supplies]

    def implied(draw: int, own: Pieces) -> _Implied:
        values = own.values
        return _Implied(
            values["productivity"](draw), values["elasticities"](draw), own.params[draw]
        )

    for first in range(0, len(usable), _DRAWS_AT_ONCE):
        places = usable[first : first + _DRAWS_AT_ONCE]
        pieces = [way(np.resize(places, _DRAWS_AT_ONCE)) for way in ways]
        yield places, [[implied(draw, each) for each in pieces] for draw in range(len(places))]


def _technology(fit: Fit, implied: _Implied, place: int) -> Floats:
    """Products x what each would have with all of its firm's inputs.

    They are its productivity; the slope and the curvature of log output in the log share; and the
    elasticity of the input at that `place`, with its slope in that share.
    """
    inputs = list(fit.model.input_names())
    curvature = np.zeros((len(inputs),) * 2)
    if getattr(fit.model, "technology", "") == "translog":
        params = dict(zip(fit.model.parameter_names(), implied.params, strict=True))
        for i, j in combinations_with_replacement(range(len(inputs)), 2):
            curvature[i, j] = params[f"{inputs[i]}^2" if i == j else f"{inputs[i]}*{inputs[j]}"]
    slope, elasticities = (curvature + curvature.T)[place].sum(), implied.elasticities
    scale, own = elasticities.sum(axis=1), elasticities[:, place]
    return np.column_stack(
        np.broadcast_arrays(implied.productivity, scale, curvature.sum(), own, slope)
    )


def _allocation(
    alone: Floats, scale: Floats, bend: Floats, group: Indices
) -> tuple[Floats, Floats]:
    """Log shares s and productivity, with alone - scale s - bend s^2 the same within a group.

    Where output rises with the share, a higher productivity lowers every share, so at most one
    makes them sum to 1.
    """

    def log_shares(productivity: Floats) -> Floats:
        gap = alone - productivity[group]
        square = scale**2 + 4 * bend * gap
        return np.where(square < 0, -np.inf, 2 * gap / (scale + np.sqrt(abs(square))))

    def excess(productivity: Floats) -> Floats:
        return np.bincount(group, np.exp(log_shares(productivity))) - 1

    scale = np.where(scale > 0, scale, np.nan)
    low: Floats = np.asarray(pd.Series(alone).groupby(group).max(), np.float64)
    for halving in range(1, _HALVINGS):
        middle: Floats = np.add(low, _REACH / 2**halving)
        low = np.where(excess(middle) > 0, middle, low)
    shares = log_shares(low)
    is_solved = (abs(excess(low)) < _SOLVED) & (np.bincount(group, np.isinf(shares)) == 0)
    return np.where(is_solved[group], shares, np.nan), np.where(is_solved, low, np.nan)[group]
