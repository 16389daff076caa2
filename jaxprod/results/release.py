"""Which of a fit's estimates the disclosure mode lets out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxprod.data.backing import Backing, sizes_for
from jaxprod.data.panel import Flags, Floats, Indices
from jaxprod.errors import OptionError
from jaxprod.sealing import Rules, rules, with_safe_counts

if TYPE_CHECKING:
    from jaxprod.results.fit import Fit

SUPPRESSED = "Some estimates rest on too few firms, or on a few large ones, and are left out."
UNCHECKED = (
    "The disclosure mode does not know the firms behind these figures. Compute them again within "
    "it, from a fit whose estimates it releases."
)


def released_parameters(fit: "Fit", active: Rules, line: str = "") -> list[str]:
    """None if the fit fails the rules; else all but the dummies that do, and then the constant."""
    selection = fit._selection
    panel = fit.panel
    roles = fit.model.roles()
    sample = selection.sample
    usable = np.asarray(selection.sample.mask)
    place = np.argsort(panel._rows)[np.searchsorted(np.sort(panel._rows), selection.rows)]
    firm = panel._firm[place]
    size = sizes_for(active, panel, roles)[place] * selection.row_weights

    def backing(rows: Flags) -> Backing:
        return Backing.of(firm[rows & usable], size[rows & usable])

    whole, fault = backing(usable), ""
    if "pairs" in fit._inference.arrays or fit._inference.counts is not None:
        # A stage that needs lags rests on fewer firms.
        fault = backing((np.asarray(sample.lag) >= 0) & usable[sample.lag]).fault(active)
    fault = whole.fault(active) or fault
    if not fault and fit.nfirms < active.min_firms:
        fault = "too few firms"
    output = f"{fit._method} of {', '.join(roles.get('output', ()))}, {fit.nobs} rows"
    whole.record(active, panel, output, line, fault)
    if fault:
        return []

    columns = {
        name: values
        for role, names in roles.items()
        if role != "absorb"
        for name, values in zip(names, np.asarray(sample[role]).T, strict=True)
    }
    hidden: set[str] = set()
    for names, rows in _subsets(columns, usable):
        if fault := backing(rows).fault(active):
            hidden |= {*names, "const"}
            backing(rows).record(active, panel, output, f"{line} {', '.join(names)}".strip(), fault)
    return [name for name in fit._names if not _mentions(name, hidden)]


def hidden_dummies(
    columns: dict[str, Floats], firm: Indices, size: Floats, active: Rules
) -> set[str]:
    """The same for any regression, whose columns are given on its rows."""
    everyone = np.ones(len(firm), bool)
    failing = (
        names
        for names, rows in _subsets(columns, everyone)
        if Backing.of(firm[rows], size[rows]).fault(active)
    )
    return {name for names in failing for name in names}


def released_notes(notes: Iterable[str], names: Iterable[str], released: list[str]) -> list[str]:
    """Those that name no parameter that is left out, with their counts made safe."""
    hidden = [name for name in names if name not in released and name != "const"]
    kept = [note for note in notes if not any(repr(name) in note for name in hidden)]
    return [*map(with_safe_counts, kept), *([SUPPRESSED] if hidden else [])]


def refuse_in_mode(what: str) -> None:
    """For an output that the mode cannot make safe."""
    if rules() is not None:
        raise OptionError(
            f"{what} can show single firms, so the disclosure mode does not allow it."
        )


def _subsets(columns: dict[str, Floats], usable: Flags) -> Iterator[tuple[list[str], Flags]]:
    """The rows that a coefficient sets apart: those of a dummy, the others, and a base level's."""
    families = defaultdict(list)
    for name, values in columns.items():
        known = values[usable & np.isfinite(values)]
        if not len(known):
            continue
        if np.isin(known, (known.min(), known.max())).all():
            yield from (([name], values == each) for each in (known.min(), known.max()))
            if "==" in name and "#" not in name:
                families[name.partition("==")[0]].append(name)
        elif np.mean(known == 0) > 0.5:  # such as a dummy times an amount
            yield [name], np.nan_to_num(values) != 0
    for names in families.values():
        yield names, np.asarray(~np.any([columns[name] != 0 for name in names], axis=0))


def _mentions(parameter: str, variables: set[str]) -> bool:
    """Such as `survival: x` or `L.x` for x."""
    return any(parameter == v or parameter.endswith((f": {v}", f".{v}")) for v in variables)
