"""Which of a regression's slopes the disclosure mode lets out."""

from collections.abc import Sequence

import numpy as np

from jaxprod.analysis.regressions.design import Design
from jaxprod.analysis.regressions.errors import Part
from jaxprod.analysis.sources.releasing import Behind
from jaxprod.data.disclosure.backing import sizes_for
from jaxprod.data.disclosure.carriers import Faults, carried
from jaxprod.data.panels.grouping import label
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.errors import listing
from jaxprod.sealing import Rules


def behind(design: Design) -> Behind:
    """Regressions of one outcome can be subtracted, as when their rows differ by a few firms."""
    subject = f"regression of {design.outcome}"
    return Behind(f"{subject} on {listing(design.names)}", subject=subject, shares=_shares(design))


def allowed(design: Design, parts: Sequence[Part], active: Rules) -> Flags:
    """Parts x slopes: whether many firms carry each. It keeps a record of the others."""
    source, panel, rows = design.source, design.source.panel, design.rows
    firm, sampled = panel._firm[rows], source.weights(rows)
    sizes = [sizes_for(active, panel, source.roles)[rows], *_shares(design)]
    names = [*design.names, *design.instruments]
    # Trends and weights can leave a variable to a few firms, although its raw values do not.
    is_plain = design.asked.weights is None and all(e.trend is None for e in design.effects)
    flags = np.ones((len(parts), len(design.names)), bool)
    for own, part, line in zip(flags, parts, source.keyed(["all"], None), strict=True):
        levels = [each.level[part.rows] for each in design.effects if each.has_intercepts]
        ways = [(design.columns[1:, part.rows], levels)]
        if not is_plain:
            weighted = np.nan_to_num(part.left.T[1:]) * np.sqrt(design.weights[part.rows])
            ways.append((weighted, [0 * part.rows]))
        hidden: Faults = {}
        for columns, effects in ways:
            given = dict(zip(names, columns, strict=True))
            for size in sizes:
                hidden |= carried(
                    given, effects, firm[part.rows], (size * sampled)[part.rows], active
                )
        # Every slope depends on each instrument.
        own[:] = ~np.isin(design.names, list(hidden)) & hidden.keys().isdisjoint(design.instruments)
        for name, (reason, backing) in hidden.items():
            backing.record(active, panel, behind(design).name, f"{label(line)} {name}", reason)
    return flags


def _shares(design: Design) -> list[Floats]:
    """What rows add to the sums: their weights, and an outcome that may be an amount."""
    shares = [] if design.asked.weights is None else [design.weights]
    return shares if 0 in design.varying else [*shares, np.abs(design.columns[0]) * design.weights]
