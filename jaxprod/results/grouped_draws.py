"""From a grouped fit to its bootstrap, and from a store to the same."""

from collections.abc import Sequence

import numpy as np

from jaxprod.data.files.encoding import Record
from jaxprod.data.files.fingerprint import Rounded, digest, fingerprint
from jaxprod.data.panels.grouping import Cells, as_tuple, index_of
from jaxprod.data.samples.selection import select
from jaxprod.data.samples.survey import FEWEST_CLUSTERS, Survey
from jaxprod.engine.cell_draws import Stored, draw_cells, stored_cell_draws
from jaxprod.engine.drawing import Drawn, Placement
from jaxprod.engine.model import Model
from jaxprod.engine.replay import Replay
from jaxprod.errors import BootstrapWarning, OptionError, held_warnings, warn_caller
from jaxprod.replicate.shared_weights import SharedWeights
from jaxprod.replicate.store import Store
from jaxprod.replicate.weights import choose_scheme
from jaxprod.results.bootstrap import Bootstrap, bootstrap_of
from jaxprod.results.cell_tables import CellIndex
from jaxprod.results.fitted import Drawing
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.outcomes import Outcomes
from jaxprod.results.supplies import own_rows
from jaxprod.specification import describe


def draw_grouped(
    outcomes: Outcomes,
    survey: Survey,
    index: CellIndex,
    drawing: Drawing,
    placement: Placement,
) -> tuple[GroupedBootstrap, SharedWeights]:
    """A cell that is one firm's time series has no firms to draw, and takes blocks of periods."""
    panel, (weights, draws, seed, cluster, block_length, every_firm) = outcomes.cells.panel, drawing
    if outcomes.pending:
        raise OptionError(
            f"{outcomes.pending:,} cells are left to other shards. Fit without shard, with the "
            "same store, and give shard to the bootstrap alone."
        )
    own = {number: outcomes.fit(number) for number in outcomes.used}
    series = [fit._selection.sample.one_series for fit in own.values()]
    used = np.full(len(panel._rows), every_firm)
    for number, fit in own.items():
        used[outcomes.each[number].cell.places[own_rows(fit)[1]]] = True
    for outcome, fallback in zip(outcomes.own, outcomes.fallbacks, strict=True):
        used[outcome.cell.places] |= bool(fallback)  # its rows count in aggregates
    everyone = select(panel, {}, among=used)
    if isinstance(weights, str):
        cluster = survey.cluster if cluster is None else cluster
    blocks = None if any(series) else block_length  # which is then refused
    with held_warnings(BootstrapWarning):  # see `_few_clusters`
        scheme = choose_scheme(everyone, weights, draws, seed, cluster, blocks)
    shared = SharedWeights(scheme, everyone.firms)

    replays = []
    for number, fit in own.items():
        selection = fit._selection
        if selection.sample.one_series:
            of_cell = choose_scheme(selection, weights, draws, seed, cluster, block_length)
        else:
            firms = np.unique(panel._firm[outcomes.each[number].cell.places])
            of_cell = shared.scheme_for(firms, selection.firms)
        replays.append(fit._replay(of_cell))
    description = replays[0].scheme.description if all(series) else scheme.description

    def stored() -> Stored:
        specification = describe_cells(outcomes.model, outcomes.cells, survey, fallback=True)
        specification |= scheme.specification() | {"suppliers": digest(outcomes.supplier)}
        context = {
            "keys": [list(map(_plain, as_tuple(key))) for key in index.keys.tolist()],
            "names": list(index.keys.names),
            "supplier": outcomes.supplier,
            "fallbacks": outcomes.fallbacks,
            "has_windows": index.has_windows,
            "description": description,
        }
        return Stored(specification | {"block_length": block_length}, context)

    boots = _presented(draw_cells(replays, placement, stored))
    is_unfinished = any(len(boot._status) < replays[0].scheme.draws for boot in boots)
    if is_unfinished:
        description += f"; unfinished, of {replays[0].scheme.draws:,} requested"
    for boot, fit, replay in zip(boots, own.values(), replays, strict=True):
        boot._origin = fit, replay
    result = GroupedBootstrap(index, dict(zip(own, boots, strict=True)), description)
    result._units = np.inf if all(series) else len(np.unique(scheme.cluster))
    if is_unfinished:
        return result, shared
    if cluster is not None and isinstance(weights, str):
        result._few_clusters = _few_clusters(replays, cluster)
    for message in result._cautions():
        warn_caller(message, BootstrapWarning)
    return result, shared


def stored_grouped(store: Store) -> GroupedBootstrap:
    """The draws that a store holds."""
    context = store.manifest["context"]
    names = context["names"]
    supplier = np.array(context["supplier"])
    keys = index_of([key if len(names) > 1 else key[0] for key in context["keys"]], names)
    index = CellIndex(keys, supplier, context["fallbacks"], context["has_windows"])
    used = np.unique(supplier[supplier >= 0]).tolist()
    boots = _presented(stored_cell_draws(store))
    description = context["description"]
    if any(len(boot._status) < store.requested for boot in boots):
        description += f"; unfinished, of {store.requested:,} requested"
    return GroupedBootstrap(index, dict(zip(used, boots, strict=True)), description)


def describe_cells(model: Model, cells: Cells, survey: Survey, fallback: bool) -> Record:
    """What a store of cells' fits or draws must find unchanged, with or without their fallback."""
    grouping = {name: getattr(cells.grouping, name) for name in ("by", "window", "movers")}
    coarser = cells.grouping.coarser_columns if fallback else ()
    columns = filter(None, [*cells.grouping.by, *coarser, survey.cluster])
    data = fingerprint(cells.panel, model.roles())
    data |= {f"groups of {name}": digest(cells.panel._codes(name)) for name in columns}
    data["sampling weights"] = Rounded.of(survey.row_weights(cells.panel))
    return {"model": describe(model), "grouping": grouping, "data": data}


def _few_clusters(cells: Sequence[Replay], name: str) -> str:
    """A message if some cell has too few, however many the panel has."""
    counts = np.array([len(np.unique(cell.scheme.cluster)) for cell in cells])
    if not (few := counts < FEWEST_CLUSTERS).any():
        return ""
    message = (
        f"{few.sum():,} cells have fewer than {FEWEST_CLUSTERS} clusters of {name!r}, so their "
        "errors and intervals may be far too small."
    )
    if (counts == 1).any():
        message += f" {np.sum(counts == 1):,} have one, and their draws do not vary at all."
    return message + " Use a finer grouping."


def _presented(drawn: Sequence[Drawn]) -> list[Bootstrap]:
    with held_warnings(BootstrapWarning):  # one counts them all
        return list(map(bootstrap_of, drawn))


def _plain(value: object) -> object:
    """A date, say, is stored as text."""
    return value if isinstance(value, str | int | float) else str(value)
