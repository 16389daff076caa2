"""Which of a fit's estimates the disclosure mode lets out."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from jaxprod.data.disclosure import ledger
from jaxprod.data.disclosure.backing import Backing, sizes_for
from jaxprod.data.disclosure.carriers import Faults, carried
from jaxprod.data.panels.panel import Indices
from jaxprod.data.samples.selection import Selection
from jaxprod.engine.model import Model
from jaxprod.errors import OptionError
from jaxprod.numerics.inference import Inference
from jaxprod.sealing import Rules, rules, with_safe_counts

_NO_REGRESSORS = ("output", "absorb", "observed", "gmm")

SUPPRESSED = (
    "Some estimates are left out. They rest on too few firms or on a few large ones, alone or "
    "beside an earlier figure."
)
UNCHECKED = (
    "The disclosure mode does not know the firms behind these figures. Compute them again within "
    "it, from a fit whose estimates it releases."
)


class Estimated(Protocol):
    """A fit, as far as the rules look at it."""

    model: Model
    nobs: int
    nfirms: int
    _names: list[str]
    _selection: Selection
    _inference: Inference


def released_parameters(fit: Estimated, active: Rules, line: str = "") -> list[str]:
    """None if the fit fails the rules; else all but any that few firms carry, with the constant."""
    selection = fit._selection
    panel = selection.panel
    roles = fit.model.roles()
    sample = selection.sample
    usable = np.asarray(selection.sample.mask)
    place = np.argsort(panel._rows)[np.searchsorted(np.sort(panel._rows), selection.rows)]
    firm = panel._firm[place]
    size = sizes_for(active, panel, roles)[place] * selection.row_weights
    stages = [usable]
    if "pairs" in fit._inference.arrays or fit._inference.counts is not None:
        stages.append((np.asarray(sample.lag) >= 0) & usable[sample.lag] & usable)
    backings = [Backing.of(firm[rows], size[rows]) for rows in stages]
    fault = backings[0].fault(active) or backings[-1].fault(active)
    if not fault and fit.nfirms < active.min_firms:
        fault = "too few firms"

    columns = {
        name: values
        for role, names in roles.items()
        if role not in _NO_REGRESSORS
        for name, values in zip(names, np.asarray(sample[role]).T, strict=True)
    }
    hidden: Faults = {}
    for rows in () if fault else stages:
        given = {name: values[rows] for name, values in columns.items()}
        for effects in _intercepts(fit):
            hidden |= carried(given, [e[rows] for e in effects], firm[rows], size[rows], active)
    # Every coefficient depends on these.
    essential = {*fit.model.input_names(), *roles.get("instruments", ())}
    for name in hidden.keys() & essential if fit.model._names_parameters_by_variables else hidden:
        fault = hidden[name][0]
    rows_used = ledger.Rows.of(panel, place[usable], size[usable])
    if not (fault or ledger.admitted_sample(active, repr(fit.model), rows_used)):
        fault = ledger.BESIDE_EARLIER

    output = f"{type(fit.model).__name__} of {', '.join(roles.get('output', ()))}, {fit.nobs} rows"
    backings[0].record(active, panel, output, line, fault)
    for name, (reason, backing) in hidden.items():
        backing.record(active, panel, output, f"{line} {name}".strip(), reason)
    left_out = {*hidden, "const"} if hidden else set()
    return [] if fault else [name for name in fit._names if not _mentions(name, left_out)]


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


def _intercepts(fit: Estimated) -> Iterator[list[Indices]]:
    """The sets of intercepts that its coefficients may be estimated beside."""
    sample = fit._selection.sample
    effects = [np.asarray(sample.period)] if getattr(fit.model, "time_effects", False) else []
    if sample.nlevels:
        effects.append(np.asarray(sample["absorb"])[:, 0].astype(np.intp))
    if not fit.model._removes_firm_effects:
        yield effects
        return
    yield [*effects, fit._selection.owners[np.asarray(sample.firm)]]
    # Differences do not reach across a gap.
    continues = (np.asarray(sample.lag) >= 0) & np.asarray(sample.mask)[sample.lag]
    yield [*effects, np.cumsum(~continues)]


def _mentions(parameter: str, variables: set[str]) -> bool:
    """Such as `survival: x` or `L.x` for x."""
    return any(parameter == v or parameter.endswith((f": {v}", f".{v}")) for v in variables)
