"""Running a fit's bootstrap, and reading one back from its store."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxprod.data.fingerprint import fingerprint
from jaxprod.data.panel import Floats
from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.machine import require_room
from jaxprod.options import check_integer
from jaxprod.replicate.batches import Work, compile_ahead
from jaxprod.replicate.compiling import ahead, outermost
from jaxprod.replicate.job import Job
from jaxprod.replicate.schedule import Finished, check_placement, run_jobs, stored_runs
from jaxprod.replicate.store import Location, Store
from jaxprod.replicate.weights import Scheme
from jaxprod.results import programs
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.model import Model
from jaxprod.results.solving import Solved, solve_ahead
from jaxprod.specification import describe

_ACCELERATOR_BATCH = 4096
_CHUNK = 4096


class Placement(NamedTuple):
    """Where and how draws run, which changes no result."""

    batch_size: int | None = None
    store: Location | None = None
    client: Any = None
    progress: bool | None = None


def run_bootstrap(
    model: Model, selection: Selection, solved: Solved, scheme: Scheme, placement: Placement
) -> Bootstrap:
    """Draw around a solved fit."""
    batch_size, store, client, progress = placement
    check_placement(store, client, None, progress)
    if batch_size is not None:
        batch_size = min(check_integer("batch_size", batch_size, 1), scheme.draws)
    params = np.asarray(solved.inference.estimate.params)
    # The draws, and two copies on their way into a frame.
    require_room(24 * scheme.draws * len(params), f"{scheme.draws:,} draws", "Ask for fewer.")
    influence = pd.DataFrame(solved.inference.influence)
    context = {
        "names": list(model.parameter_names()),
        "params": params,
        "influence": influence.groupby(scheme.cluster).sum().to_numpy(),
        "description": scheme.description,
    }
    opened = None
    if store is not None:
        specification = scheme.specification() | {
            "model": describe(model),
            "solution": solved.solution,
            "data": fingerprint(selection.panel, model.roles()),
        }
        opened = Store.open(store, "bootstrap", specification, context, _CHUNK)
    # A chunk ends in part-empty batches of slow draws, so use one unless they are sent or kept.
    chunk_size = scheme.draws if client is None else _CHUNK
    solution = np.asarray(solved.inference.estimate.solution)
    job = Job(partial(work_for, model, selection.traced, solution, scheme), batch_size)
    (finished,) = run_jobs(
        [job], scheme.draws, chunk_size, store=opened, client=client, progress=progress
    )
    return _result(context, finished, scheme.draws)


def stored_bootstrap(store: Store) -> Bootstrap:
    """The draws that a store holds."""
    return _result(store.manifest["context"], stored_runs(store, 1)[0], store.requested)


def draws_ahead(model: Model, sample: Sample) -> None:
    """Begin to compile the draws of a fit that is yet to be made."""
    with jax.enable_x64(True):
        solution: Any
        # The draws take longest, so they go as soon as a solution's shape is known.
        data = ahead(programs.prepare, model, sample)
        if (found := ahead(programs.search, model, data, np.ones(sample.nfirms))) is None:
            solution = solve_ahead(model, sample).inference.estimate.solution
        else:
            solution = np.zeros(found.solution.shape[1:])
        compile_ahead(_work(model, sample, solution, np.asarray, ahead), jax.local_devices())


def work_for(model: Model, sample: Sample, solution: Floats, scheme: Scheme) -> Work:
    """The draws of a bootstrap."""
    return _work(model, sample, solution, scheme.weights, outermost)


def _work(model: Model, sample: Sample, solution: Any, weights: Any, run: Any) -> Work:
    data = run(programs.prepare_draws, model, run(programs.prepare, model, sample), solution)
    shared = data, solution
    return Work(
        programs.draw,
        model,
        shared,
        weights,
        model.cpu_batch(),
        _ACCELERATOR_BATCH,
        model.step_budgets(),
        width=sample.nfirms,
        compile_quickly=True,
    )


def _result(context: dict[str, Any], finished: Finished, requested: int) -> Bootstrap:
    params = pd.Series(context["params"], index=context["names"], name="estimate", copy=True)
    values, status = finished.results
    draws = pd.DataFrame(values.reshape(-1, len(params)), finished.numbers, params.index)
    description = context["description"]
    if len(draws) < requested:
        description += f"; unfinished, of {requested:,} requested"
    return Bootstrap(params, draws, status, np.asarray(context["influence"]), description)
