"""Giving samples of different sizes one shape, so that they share their compiled code."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxprod.data.selection import Selection


def padded_alike(selections: Sequence[Selection], optional: Sequence[str]) -> list[Selection]:
    """Add masked rows of a firm that does not exist. The `optional` roles are NaN there.

    Periods are not added, since that would change time effects and instruments.
    """
    rows = 1 + max(len(each.rows) for each in selections)
    pairs = max(len(each.sample.linked) for each in selections)
    firms = 1 + max(len(each.panel.firms) for each in selections)

    def pad(values: Any, filler: float, length: int = rows) -> Any:
        widths = [(0, length - len(values))] + [(0, 0)] * (np.ndim(values) - 1)
        return np.pad(values, widths, constant_values=filler)

    def padded(selection: Selection) -> Selection:
        sample = selection.sample
        larger = replace(
            sample,
            variables={
                role: pad(values, np.nan if role in optional else 0)
                for role, values in sample.variables.items()
            },
            firm=pad(sample.firm, firms - 1),
            period=pad(sample.period, sample.nperiods - 1),
            mask=pad(sample.mask, False),
            lag=pad(sample.lag, rows - 1),
            linked=pad(sample.linked, rows - 1, pairs),
            nfirms=firms,
        )
        return selection if sample.one_series else replace(selection, padded=larger)

    return [padded(each) for each in selections]
