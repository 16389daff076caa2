"""Values that can be used, but are probably not what the user takes them for."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from jaxprod.data.checks import units
from jaxprod.data.checks.categories import is_category, looks_like_codes
from jaxprod.data.grammar.expression import (
    ARITHMETIC,
    COMPARISONS,
    FUNCTIONS,
    OF_LABELS,
    Expression,
)
from jaxprod.data.grammar.names import folded
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.ids import as_id, as_label, encode_ids
from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.errors import DataError, DataWarning, listing, setting, warn_caller

_NINES = [10.0**digits - 1 for digits in range(1, 10)]
_CODES = np.array(
    [*_NINES, *(-nines - near for nines in _NINES for near in (-2, -1, 0, 1))]
    + [-(digit * nines) / 9 for nines in _NINES[1:6] for digit in (6, 7, 8)]
    + [sign * (nines + part) for nines in _NINES[1:5] for part in (0.9, 0.99) for sign in (1, -1)]
    + [-1.0]
)
_FEWEST_ROWS, _REPEATS = 20, 3
# A change in stocks, say, is negative in about half of the rows.
_NEARLY_ALL = 0.9


def doubts_about(
    panel: Panel,
    variables: Iterable[str],
    logs: Collection[str] = (),
    levels: Collection[str] = (),
    output: Sequence[str] = (),
) -> tuple[str, ...]:
    """At most one message for each column behind the variables.

    Some should be `logs`, such as any `output`, and some `levels`.
    """
    parsed = {text: parse(text, panel.frame.columns) for text in (*variables, *logs)}
    doubts = {name: code_doubt(panel, name, own) for name, own in codes_in(panel, parsed).items()}
    numeric = [name for each in parsed.values() for name in each.columns_outside(*OF_LABELS)]
    for text, expression in parsed.items():
        for name in expression.columns_outside(*OF_LABELS, "continuous", *COMPARISONS):
            in_logs = text in logs or expression.uses("log")
            if is_category(panel, name) or (not in_logs and looks_like_codes(panel, name)):
                doubts.setdefault(name, _category_doubt(name))
    for text in (each for each in parsed if each in panel._floors):
        doubts[text] = _floor_doubt(panel, text)
    for text in (each for each in logs if each not in panel._floors):
        expression = parsed[text]
        # A lag or a difference of a level is best recognised by the column itself.
        name = text if expression.uses(*ARITHMETIC, *FUNCTIONS) else expression.columns[0]
        if name not in doubts and not expression.uses("log", "is"):
            values = panel._evaluate(text).values if name is text else panel._numbers(name)
            doubts[name] = units.levels_for_logs(name, values)
        # In arithmetic, a column need not be a logarithm itself.
        for column in expression.columns_outside(*FUNCTIONS, *ARITHMETIC, *COMPARISONS, *OF_LABELS):
            if not doubts.get(column):
                doubts[column] = units.zeros_for_logs(panel, column)
    output = [text for text in output if text in logs]
    for text in output:
        doubts.setdefault(text, units.logged_twice(panel, text))
    for text in levels:
        doubts[text] = doubts.get(text) or units.logs_for_levels(panel, text, output)
    labelled = [name for each in parsed.values() for name in each.columns if name not in numeric]
    return (*filter(None, doubts.values()), *doubts_about_labels(panel, labelled))


def codes_in(panel: Panel, variables: Iterable[str]) -> dict[str, list[float]]:
    """By column, the recognised codes for a missing value."""
    parsed = (parse(text, panel.frame.columns) for text in variables)
    names = dict.fromkeys(n for e in parsed for n in e.columns_outside(*OF_LABELS, "continuous"))
    return {name: codes for name in names if (codes := _missing_codes(panel._numbers(name)))}


def warn_or_refuse(panel: Panel, variables: Sequence[str], logs: Sequence[str] = ()) -> None:
    """For an analysis that reads variables beside a fit's."""
    refuse_bad_values(panel, [*variables, *logs])
    for doubt in doubts_about(panel, variables, logs):
        warn_caller(doubt, DataWarning)


def refuse_bad_values(
    panel: Panel, variables: Iterable[str], kind: Literal["any", "signed", "amount", "cost"] = "any"
) -> None:
    """Refuse a recognised code wherever it would count, and a cost with the wrong sign.

    The last three `kind`s are levels. Of the last two, readers use only what is positive.
    """
    for text in dict.fromkeys(variables):
        expression = parse(text, panel.frame.columns)
        for name, is_logged in _read_as_numbers(expression, kind in ("amount", "cost")):
            codes = _missing_codes(panel._numbers(name))
            if codes := [code for code in codes if code > 0 or not is_logged]:
                raise DataError(
                    f"{code_doubt(panel, name, codes)} If it is a true value, write 'c.{name}'."
                )
        # Adding a negative cost to sales is right, and adding it to another cost is not.
        adds_costs = kind == "cost" and expression.operation == "+"
        for name, sign in _terms(expression, kind != "any"):
            values = panel._numbers(name)
            is_negative = np.sum(values < 0) > _NEARLY_ALL * np.sum(np.abs(values) > 0)
            if is_negative and (sign < 0 or adds_costs):
                raise DataError(
                    f"{text!r} {'subtracts' if sign < 0 else 'adds'} {name!r}, which is negative "
                    f"for {panel._places(values < 0)}. If it is a cost that is stored with a minus "
                    f"sign, write 'abs({name})'. If it is meant so, write 'c.{name}'."
                )


def _read_as_numbers(expression: Expression, is_logged: bool) -> Iterator[tuple[str, bool]]:
    """Each column, and whether a logarithm makes its negative values missing anyway."""
    if expression.operation == "column":
        yield expression.value, is_logged
    elif expression.operation not in (*OF_LABELS, "dummies", "continuous", "==", "!="):
        for operand in expression.operands:
            yield from _read_as_numbers(operand, expression.operation == "log")


def _terms(expression: Expression, is_level: bool, sign: int = 1) -> Iterator[tuple[str, int]]:
    """The columns that make up an amount, with their signs. A logarithm may rightly be negative."""
    operation, operands = expression.operation, expression.operands
    if operation == "column" and is_level:
        yield expression.value, sign
    elif operation in ("+", "-", "/", "lag"):
        yield from _terms(operands[0], is_level, sign)
        if operation in ("+", "-"):
            yield from _terms(operands[1], is_level, sign if operation == "+" else -sign)
    elif operation != "continuous":
        for each in operands:
            yield from _terms(each, operation in ("log", "asinh", "log1p"))


def doubts_about_labels(panel: Panel, variables: Iterable[str]) -> tuple[str, ...]:
    """One for each column of text in which a label is spelt in two ways, as "South" and "south"."""
    doubts = []
    columns = (name for text in variables for name in parse(text, panel.frame.columns).columns)
    for name in dict.fromkeys(columns):
        if name in (panel.firm, panel.time) or types.is_numeric_dtype(panel._column(name)):
            continue
        codes, labels = encode_ids(panel._column(name).iloc[panel._rows], as_id)
        counts = pd.Series(codes[codes >= 0]).value_counts()
        texts = pd.Series([str(labels[code]) for code in counts.index])
        merged = texts.map(as_label).duplicated() & (not panel._literal)
        alike = texts.map(lambda each: folded(each).rstrip(".")).duplicated() & ~merged
        for rarer, fate in [
            (merged, "Each is taken for its commonest spelling."),
            (alike, "If they mean the same, spell them alike: now each is a category of its own."),
        ]:
            if rarer.any():
                places = panel._places(np.isin(codes, counts.index[rarer.to_numpy()]))
                doubts.append(
                    f"Column {name!r} has labels that differ from others only in letter case, "
                    f"width or a final stop, for {places}. {fate}"
                )
    return tuple(doubts)


def _floor_doubt(panel: Panel, text: str) -> str:
    places = panel._places(panel._evaluate(text).lost[f"{text} at its floor"])
    return (
        f"The proxy {text!r} has a floor of {panel._floors[text]:.4g}, as where a zero was "
        f"replaced, for {places}. It cannot reveal productivity there, so those rows are left out. "
        f"If they are true values, write 'c.({text})'."
    )


def _category_doubt(name: str) -> str:
    return (
        f"Column {name!r} seems to hold categories, but is used as one number. For its dummies, "
        f"write 'i.{name}' in a list such as controls. If it is an amount, write 'c.{name}'."
    )


def _missing_codes(values: Floats) -> list[float]:
    """The usual codes for a missing value that stand apart from a column's other values."""
    values = values[np.isfinite(values)]
    # NumPy's `isin` would sort the column, which took a tenth of a large fit.
    usual = pd.Index(values).isin(np.append(_CODES, _CODES.astype(np.float32)))
    if not usual.any() or np.count_nonzero(~usual) < _FEWEST_ROWS:
        return []
    rest = values[~usual]
    low = rest.min()
    high = rest.max()
    measured = np.mean(rest % 1 != 0) > 0.9
    codes, counts = np.unique(values[usual], return_counts=True)
    far = (codes < low - (high - low) / 2) | (codes > high + (high - low))
    impossible = (codes < 0) & (low >= 0) & (high > 10)
    heaped = measured & (counts >= _REPEATS) & (np.abs(codes) > 90) & (np.abs(codes) % 10 != 0)
    # Among small counts and signs, -1 and 9 are ordinary.
    telling = (np.abs(codes) > 90) | (measured & (codes != -1)) | impossible
    return np.unique(codes[(far | impossible | heaped) & telling].round(2)).tolist()


def code_doubt(panel: Panel, name: str, codes: list[float]) -> str:
    """Where a column holds those codes, and how to declare them."""
    plain = [int(code) if code % 1 == 0 else code for code in codes]
    rows = panel._places(np.isin(panel._numbers(name).round(2), codes))
    # A bare list would blank every column, also those in which the code is an ordinary value.
    others = panel.frame.drop(columns=[name, panel.firm], errors="ignore").select_dtypes("number")
    holding = others.loc[:, others.isin(codes).any()].items()
    ordinary = any(not _missing_codes(each.to_numpy(float, na_value=np.nan)) for _, each in holding)
    fix = setting("missing", {name: plain} if ordinary else plain)
    return (
        f"Column {name!r} seems to hold {listing(plain)} as a code for a missing value, for "
        f"{rows}. If so, pass {fix} with the data."
    )
